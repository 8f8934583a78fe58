"""Shots from a `PauliChain`, drawn qubit by qubit and for all shots at once.

Shots that agree so far share one row, which is the left part of the chain given their bits. A
shallow tail of channels needs no truncation: a row keeps the letters of the few qubits that still
wait for a channel. All channels keep the trace, so those not yet applied change no probability.
For a wall and a few shots that was 10 to 120 times as fast as applying the tail to the state, on
kicked Ising chains of 20 to 40 qubits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.engine.tensor.state import PauliChain
from pec_denoiser.operators.channels import Channel, fuse

#: Rows are worked on in groups of at most so many numbers, 8 MiB.
_NUMBERS = 2**20
#: Seconds for each step, for each number in its rows, and for each multiplication by a tensor:
#: fitted to kicked Ising chains of χ = 5 to 110, with 1 to 10,000 shots, with and without a tail.
_STEP_SECONDS, _NUMBER_SECONDS, _PRODUCT_SECONDS = 7e-5, 4e-9, 5e-11
_TRACE = np.eye(4)[0]


class Shots(NamedTuple):
    """Distinct outcomes, with a column for each qubit, and how often each came.

    Attributes:
        negative: the negative probability that a shot met on average, and that was taken as 0.
    """

    bits: np.ndarray
    counts: np.ndarray
    negative: float


class _SweepStep(NamedTuple):
    """One step of the sweep. `held` qubits have their letters in the rows before it.

    Attributes:
        kind: "read" a site that has no channel, "hold" one that has, "apply" a channel, or
            "measure" a held qubit.
        bond: how many sites are taken in before it.
        axes: the places of the qubits concerned among those held.
    """

    kind: str
    bond: int
    held: int
    qubit: int = -1
    axes: tuple[int, ...] = ()
    matrix: np.ndarray = _TRACE


class Sweep:
    """The measurement of every qubit of `state` after `tail`.

    Args:
        meters: for each qubit, the probability of reading 1 as a form on (1, X, Y, Z).
    """

    def __init__(
        self, state: PauliChain, tail: Sequence[Channel], meters: Sequence[np.ndarray]
    ) -> None:
        self._state, meters = state, list(meters)
        queues: list[list[Channel]] = [[] for _ in meters]
        for channel in fuse(tail):
            if len(channel.qubits) == 1:
                meters[channel.qubits[0]] = meters[channel.qubits[0]] @ channel.matrix
            else:
                for qubit in channel.qubits:
                    queues[qubit].append(channel)
        forms = [np.array([_TRACE - one, one]) for one in meters]
        self._steps: list[_SweepStep] = []
        held: list[int] = []
        for site, new in enumerate(state.order):
            kind = "hold" if queues[new] else "read"
            self._steps.append(_SweepStep(kind, site, len(held), new, (), forms[new]))
            held += [new] * bool(queues[new])
            while ready := [queues[q][0] for q in held if _is_ready(queues, q, held)]:
                qubits, matrix = ready[0]
                axes = tuple(held.index(qubit) for qubit in reversed(qubits))
                self._steps.append(_SweepStep("apply", site + 1, len(held), -1, axes, matrix))
                for qubit in qubits:
                    del queues[qubit][0]
                    if not queues[qubit]:
                        place = (held.index(qubit),)
                        step = _SweepStep(
                            "measure", site + 1, len(held), qubit, place, forms[qubit]
                        )
                        self._steps.append(step)
                        held.remove(qubit)

    def seconds(self, shots: int) -> float:
        """About how long `draw` takes if all shots differ. Infinite if one row is too large."""
        bonds, total, rows = self._state.bonds, 0.0, 1
        for step in self._steps:
            if (numbers := 4**step.held * bonds[step.bond]) > _NUMBERS:
                return np.inf
            columns = {"read": 1, "hold": 4}.get(step.kind, 0)
            products = columns and columns * bonds[step.bond + 1]
            total += _STEP_SECONDS + rows * (numbers + 20) * _NUMBER_SECONDS
            total += rows * numbers * products * _PRODUCT_SECONDS
            rows = min(shots, 2 * rows) if step.qubit >= 0 and step.kind != "hold" else rows
        return total

    def draw(self, shots: int, rng: np.random.Generator) -> Shots:
        tensors, (traces, _) = self._state.tensors, self._state.traces()
        blank = np.zeros((1, len(tensors)), np.uint8)
        # Groups of rows, each with its next step, its bits so far and its numbers of shots.
        waiting: list[tuple] = [(0, np.ones((1, 1, 1)), blank, np.array([shots]))]
        finished, negative = [], 0.0
        while waiting:
            index, rows, bits, counts = waiting.pop()
            if index == len(self._steps):
                finished.append((bits, counts))
                continue
            if len(rows) > 1 and rows.size + bits.size // 8 > _NUMBERS:
                halves = (np.array_split(array, 2) for array in (rows, bits, counts))
                waiting += [(index, *half) for half in zip(*halves, strict=True)]
                continue
            kind, bond, held, qubit, axes, matrix = self._steps[index]
            if kind == "hold":
                rows = _times(rows, tensors[bond].reshape(rows.shape[2], -1))
                rows = rows.reshape(len(rows), 4 ** (held + 1), -1)
            elif kind == "apply":
                rows = _applied(rows, matrix, axes, held)
            else:
                if kind == "read":
                    branches = np.tensordot(matrix, tensors[bond], (1, 1))
                    weights = rows[:, 0] @ (branches @ traces[bond + 1]).T
                else:
                    rows = rows.reshape(len(rows), 4 ** axes[0], 4, -1)
                    weights = rows[:, 0, :, : len(traces[bond])] @ traces[bond] @ matrix.T
                # A row's two weights add up to 1 but for a common factor, which may be negative.
                chances = weights[:, 1] / weights.sum(axis=1)
                clipped = chances.clip(0, 1)
                negative += float(counts @ np.abs(chances - clipped).clip(0, 1))
                ones = rng.binomial(counts, clipped)
                parts, numbers = [], (counts - ones, ones)
                chosen = [np.flatnonzero(number) for number in numbers]
                for bit, some in enumerate(chosen):
                    part = rows[some]
                    part = _times(part, branches[bit]) if kind == "read" else matrix[bit] @ part
                    part /= weights[some, bit, None, None]
                    parts.append(part)
                rows, bits = np.concatenate(parts), bits[np.concatenate(chosen)]
                rows = rows.reshape(len(rows), 4 ** (held - (kind == "measure")), -1)
                bits[len(chosen[0]) :, qubit] = 1
                counts = np.concatenate([n[some] for n, some in zip(numbers, chosen, strict=True)])
            waiting.append((index + 1, rows, bits, counts))
        bits, counts = map(np.concatenate, zip(*finished, strict=True))
        return Shots(bits, counts, negative / shots)


def _is_ready(queues: list[list[Channel]], qubit: int, held: list[int]) -> bool:
    """Whether the next channel of `qubit` is also the next of its partner, which is held."""
    channel = queues[qubit][0]
    return all(other in held and queues[other][0] is channel for other in channel.qubits)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix` as one product, which is faster than one for each row."""
    product = rows.reshape(-1, len(matrix)) @ matrix
    return product.reshape(*rows.shape[:2], matrix.shape[1])


def _applied(rows: np.ndarray, matrix: np.ndarray, axes: tuple[int, ...], held: int) -> np.ndarray:
    """The rows after a channel on the held qubits at `axes`, the more significant first."""
    shape, places = (len(rows), *[4] * held, -1), [axis + 1 for axis in axes]
    moved = np.moveaxis(rows.reshape(shape), places, (-3, -2))
    product = matrix @ moved.reshape(-1, 16, rows.shape[2])
    return np.moveaxis(product.reshape(moved.shape), (-3, -2), places).reshape(rows.shape)

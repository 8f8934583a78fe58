"""How a mitigated value depends on each rate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser.engine.dense.derivatives import meetings
from pec_denoiser.engine.dense.engine import REAL
from pec_denoiser.engine.sparse.derivatives import gradient
from pec_denoiser.engine.sparse.propagation import propagate
from pec_denoiser.noise.rates import ZZ_GENERATOR, Site, zz_rotation
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.paulis import PauliSum, product_vectors

#: Strings to keep for a derivative. It sets an error bar, and need not be exact.
_STRINGS = 4096
#: Smaller coefficients than this share of an operator's norm are dropped.
_THRESHOLD = 2e-4
#: All 4^n coefficients are held if a gate then updates no more than this many for each operator,
#: the states' included. That takes about as long as a gate on `_STRINGS` strings.
_DENSE = 2**16
#: So many operators share a pass. The states then take a small part of its time.
_TOGETHER = 64
#: Inputs over which a derivative is averaged where the user's own may not be used.
_INPUTS = 6
#: The step in a fractional gate's ε for a finite difference, and how many are taken at once.
_STEP, _AT_ONCE = 1e-3, 7


def probe_inputs(width: int) -> np.ndarray:
    """Random bit strings and random product states, as Pauli vectors."""
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(_INPUTS, width, 3))
    axes[::2, :, :2] = 0
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    return np.concatenate([np.ones((_INPUTS, width, 1)), axes], axis=2)


class Sensitivity:
    """Derivatives for a circuit that is a list of sites with rates, and of blocks without."""

    def __init__(self, parts: Sequence[Site | Block], rates: np.ndarray) -> None:
        self._parts, self._size = parts[::-1], len(rates)
        blocks = (part.block(rates) if isinstance(part, Site) else part for part in self._parts)
        self._gates = [(block.qubits, block.noisy.T[None]) for block in blocks]

    def of(self, measured: PauliSum, states: np.ndarray) -> np.ndarray:
        """∂⟨measured⟩/∂rate, with a row for each rate and a column for each input state."""
        return next(self.of_each([measured], states))

    def of_each(self, operators: Sequence[PauliSum], states: np.ndarray) -> Iterator[np.ndarray]:
        """The same for many operators. Those in one narrow light cone share a single pass."""
        for some in (operators[k : k + _TOGETHER] for k in range(0, len(operators), _TOGETHER)):
            qubits, inside = self._cone({q for operator in some for q in operator.support})
            if not inside:
                yield from np.zeros((len(some), self._size, len(states)))
            elif 4 ** len(qubits) * (len(some) + 2 * len(states)) <= _DENSE * len(some):
                yield from self._dense(some, states, qubits, inside)
            elif len(some) == 1:
                yield self._sparse(some[0], states, inside)
            else:
                yield from (self.of(operator, states) for operator in some)

    def _cone(self, support: set[int]) -> tuple[list[int], list[int]]:
        """The qubits in a backward light cone, and the places of its gates."""
        cone, inside = set(support), []
        for index, (qubits, _) in enumerate(self._gates):
            if not cone.isdisjoint(qubits):
                cone.update(qubits)
                inside.append(index)
        return sorted(cone), inside

    def _dense(
        self, measured: Sequence[PauliSum], states: np.ndarray, qubits: list[int], inside: list[int]
    ) -> np.ndarray:
        gates = [self._gates[index] for index in reversed(inside)]
        channels = [Channel(tuple(map(qubits.index, at)), matrix[0].T) for at, matrix in gates]
        operators = np.array([operator.vector(qubits, REAL) for operator in measured])
        met = meetings(channels, operators, product_vectors(states[:, qubits], REAL), len(qubits))
        slopes = np.zeros((self._size, len(measured), len(states)))
        with one_blas_thread():
            for index, (carried, reached) in zip(inside, met, strict=True):
                if not isinstance(site := self._parts[index], Site):
                    continue
                if site.turn:
                    turned = np.tensordot(ZZ_GENERATOR.astype(REAL), reached, 1)
                    slopes[site.indices] += (carried @ turned).sum(axis=0)
                else:
                    slopes[site.indices] -= 2 * np.tensordot(site.counts, carried @ reached, 1)
        return slopes.swapaxes(0, 1)

    def _sparse(self, measured: PauliSum, states: np.ndarray, inside: list[int]) -> np.ndarray:
        slopes = np.zeros((self._size, len(states)))
        limits: dict[str, Any] = {
            "threshold": _THRESHOLD * measured.norm,
            "max_strings": max(_STRINGS, 2 * len(measured)),
        }
        gates = [self._gates[index] for index in inside]
        found = gradient(gates, measured.letters, measured.coefficients, states, **limits)[1]
        for index, local in zip(inside, found.transpose(1, 2, 0), strict=True):
            if isinstance(site := self._parts[index], Site):
                slopes[site.indices] -= 2 * site.counts @ local[: site.counts.shape[1]]
        turns = {
            place: int(site.indices[0])
            for place, index in enumerate(inside)
            if isinstance(site := self._parts[index], Site) and site.turn
        }
        met = sorted(set(turns.values()))
        for some in (met[k : k + _AT_ONCE] for k in range(0, len(met), _AT_ONCE)):
            slopes[some] = _by_turns(gates, turns, some, measured, states, limits)
        return slopes


def _by_turns(
    gates: list[tuple[tuple[int, ...], np.ndarray]],
    turns: dict[int, int],
    chosen: list[int],
    measured: PauliSum,
    states: np.ndarray,
    limits: dict[str, Any],
) -> np.ndarray:
    """The derivatives for some ε, from operators with one changed each, truncated together.

    Args:
        turns: the ε of each place among `gates` that has one.
    """
    count, varied = len(chosen) + 1, []
    for place, (qubits, matrix) in enumerate(gates):
        matrices = np.broadcast_to(matrix, (count, *matrix.shape[1:]))
        if turns.get(place) in chosen:
            matrices = matrices.copy()
            matrices[1 + chosen.index(turns[place])] @= zz_rotation(_STEP).T
        varied.append((qubits, matrices))
    values = np.tile(measured.coefficients[:, None], count)
    found = propagate(varied, measured.letters, values, kinds=range(count), **limits)
    means = np.array([found.means(state) @ found.values for state in states]).T
    return np.asarray((means[1:] - means[0]) / _STEP)


def slopes_of(
    each: Sequence[Sensitivity], measured: Sequence[Sequence[PauliSum]], states: np.ndarray
) -> Iterator[np.ndarray]:
    """The derivatives of each row of `measured`: a sum of operators, each at its own gain."""
    at_gains = [at.of_each([row[k] for row in measured], states) for k, at in enumerate(each)]
    return (reduce(np.add, slopes) for slopes in zip(*at_gains, strict=True))

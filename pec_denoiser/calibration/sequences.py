"""The calibration circuits.

Each is a Clifford circuit that returns to |0…0⟩ without noise. A Z on one qubit, or on a coupler,
is then a single Pauli string at every moment, and the logarithm of its measured value is linear in
the rates. Their number depends on the distinct layers, not on the width.

Of two fractional layers, one is inverted by an echo, so that they make a Clifford circuit. That
hides an error in their angle, which the circuits of ramsey.py find.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from pec_denoiser.circuits.twirls import (
    HADAMARD,
    CzCircuit,
    Layer,
    Pair,
    echo,
    gates_of,
    identities,
    is_fractional,
)
from pec_denoiser.noise.prior import Prior
from pec_denoiser.noise.rates import RateModel
from pec_denoiser.operators.paulis import Z, transfer_matrix

#: The Pauli values of a repeated layer should fall to about exp(−this): deeper, they drown in shot
#: noise, and shallower, in readout errors. The prior may be too low, so this is on the safe side.
_DECAY = 0.4
#: At this depth the rates of the best gates are known far better than preparation and readout.
_DEEPEST = 32
#: How many circuits are kept out of the fit, and how many layers each goes forth and back through.
_CHECKS, _CHECK_LAYERS = 6, 3
#: Up to this many fractional gates, n·ε is well below a quarter turn and so tells ε by itself.
UNAMBIGUOUS = 4
#: The most of them without an echo. An ε of three times the prior's width is then a quarter turn.
_DEEPEST_UNECHOED = 16
#: The stray phase in radians that a gate is assumed to give a qubit, with a sign that the twirl
#: sets. It is an infidelity of 0.0001. The few twirls of a sequence often fail to show it.
_STRAY = 0.02


_H, _PHASE = HADAMARD, np.diag([1, 1j])
_SIX = np.array([np.eye(2), _H, _PHASE @ _H, _PHASE, _H @ _PHASE, _H @ _PHASE @ _H])
#: A one-qubit Clifford gate for each permutation of X, Y and Z, and then their inverses.
CLIFFORDS = np.concatenate([_SIX, _SIX.conj().mT])
#: Among them, the gates that take Z to X, to Y and to Z, and the S gate.
_FROM_Z, _S = np.array([1, 2, 0]), 3
#: The letter that each of them takes each letter to.
IMAGES = np.array([np.abs(transfer_matrix(gate)).argmax(axis=0) for gate in CLIFFORDS], np.uint8)


class CliffordSequence(NamedTuple):
    """One calibration circuit before it is twirled.

    Attributes:
        start: the Clifford gate on each qubit that opens it, and whose inverse closes it.
        cycle: layers, each with the Clifford gates that follow it.
        repeats: how often the cycle runs.
        held_out: whether it checks the fit rather than entering it.
        phase: if fractional gates run without an echo: the angle between the axis on which their
            turning qubit ideally ends, and the one that is read.
    """

    start: tuple[int, ...]
    cycle: tuple[tuple[Layer, tuple[int, ...]], ...]
    repeats: int
    held_out: bool = False
    phase: float | None = None

    @property
    def axes(self) -> np.ndarray:
        """The letter along which each qubit starts."""
        return np.asarray(IMAGES[list(self.start), Z])

    @property
    def depth(self) -> int:
        return len(self.cycle) * self.repeats

    @property
    def gates(self) -> tuple[Pair, ...]:
        """The pairs whose two qubits err together, if only one layer runs."""
        return gates_of(self.cycle[0][0]) if len(self.cycle) == 1 else ()

    def least_excess(self, shots: float) -> float:
        """The least variance of a twirl of `shots`, over their own. It is 1 on the Bloch axis."""
        off_axis = self.phase or (self.phase is not None and self.depth > UNAMBIGUOUS)
        return 1 + bool(off_axis) * shots * self.depth * _STRAY**2

    def circuit(self) -> CzCircuit:
        steps = self.cycle * self.repeats
        rounds = CLIFFORDS[np.array([self.start, *(gates for _, gates in steps)])]
        closing = rounds[0].conj().mT
        if self.phase is None:
            # In the order G·G†·G†·G, what noise moves from P to P·ZZ cannot build up.
            for index in (k for k in range(len(steps)) if k % 4 in (1, 2)):
                flips = echo(steps[index][0], len(self.start))
                rounds[index], rounds[index + 1] = flips @ rounds[index], rounds[index + 1] @ flips
        else:
            for pair, gate in zip(self.gates, steps[0][0], strict=True):
                closing[pair, :, 1] *= np.exp(-1j * (self.repeats * gate[-1] + self.phase))
        rounds[-1] = closing @ rounds[-1]
        return CzCircuit([layer for layer, _ in steps], rounds)


def sequences_for(prior: Prior, used: Sequence[Layer]) -> list[CliffordSequence]:
    """The calibration of a circuit that runs the layers `used`, in that order."""
    model = prior.model
    nothing, twists = (0,) * model.width, (_S,) * model.width
    found, depths = [CliffordSequence(nothing, (), 0)], []
    for layer in model.layers:
        gates, bases = gates_of(layer), _bases(model, gates_of(layer))
        sites = [s for s in model.layer_sites(layer, identities(model.width)) if not s.crosstalk]
        # A typical Pauli anticommutes with half of the generators, and each counts twice.
        decay = np.quantile([prior.means[site.indices].sum() for site in sites], 0.75)
        depths.append(deep := int(np.clip(4 * round(_DECAY / decay / 4), 4, _DEEPEST)))
        # A second, shallow depth still has a signal on a device that is far worse than it says.
        for depth in (deep, max(deep // 8 * 2, 2)):
            found += [CliffordSequence(basis, ((layer, nothing),), depth) for basis in bases]
        if not gates:
            continue
        # S gates turn X into Y between the CZs, which tells apart errors that a CZ exchanges.
        found += [CliffordSequence(basis, ((layer, twists),), deep) for basis in bases]
        if is_fractional(layer):
            found += _unechoed(layer, model.width, min(deep, _DEEPEST_UNECHOED))
            continue
        # A single layer changes a string's weight. That ties preparation, gates and readout into
        # one gauge (arXiv:2505.22629).
        for side, letter in product((0, 1), (0, 1)):
            start = np.full(model.width, _FROM_Z[letter])
            start[[pair[side] for pair in gates]] = 0
            found.append(CliffordSequence(tuple(start.tolist()), ((layer, nothing),), 1))
    return found + [_mirror(model, used, k, min(depths)) for k in range(_CHECKS if used else 0)]


def _unechoed(layer: Layer, width: int, deep: int) -> Iterator[CliffordSequence]:
    """The sequences of ramsey.py. Either qubit of the gates turns, from X and from Y."""
    # A quarter turn changes a string's weight, and so fixes the gauge as a single CZ does.
    quarter = int(np.clip(round(math.pi / 2 / np.median([gate[-1] for gate in layer])), 1, deep))
    cycle = ((layer, (0,) * width),)
    for side, letter in product((0, 1), (0, 1)):
        gates = np.zeros(width, int)
        gates[[pair[side] for pair in gates_of(layer)]] = _FROM_Z[letter]
        start = tuple(gates.tolist())
        yield CliffordSequence(start, cycle, quarter, phase=0.0)
        yield CliffordSequence(start, cycle, deep if letter else UNAMBIGUOUS, phase=math.pi / 2)
        if letter:
            yield CliffordSequence(start, cycle, deep, held_out=bool(side), phase=0.0)


def _bases(model: RateModel, gates: Sequence[Pair]) -> list[tuple[int, ...]]:
    """9 product bases in which a gate's pair, and nearly every coupler, has all 9 pairs of letters.

    Qubits get one of 4 colours c. In basis (i, j) their letter is i + c·j modulo 3, or j for c = 3.
    """
    ties: list[dict[int, int]] = [{} for _ in range(model.width)]
    for pair in model.couplers:
        ties[pair[1]][pair[0]] = len(model.couplers) if pair in gates else 1
    colours = np.zeros(model.width, int)
    for qubit, earlier in enumerate(ties):
        colours[qubit] = np.bincount(colours[list(earlier)], list(earlier.values()), 4).argmin()
    letters = (
        np.where(colours == 3, j, i + colours * j) % 3 for i, j in product(range(3), repeat=2)
    )
    return [tuple(_FROM_Z[row].tolist()) for row in letters]


def _mirror(model: RateModel, used: Sequence[Layer], index: int, depth: int) -> CliffordSequence:
    """A stretch of the circuit's own layers with random Clifford gates, and then its inverse."""
    rng = np.random.default_rng(index)
    changes = [layer for layer, _ in groupby(used)]
    first = index * len(changes) // _CHECKS
    layers = [changes[(first + k) % len(changes)] for k in range(_CHECK_LAYERS)]
    start, *between = map(tuple, rng.integers(0, 6, (_CHECK_LAYERS, model.width)).tolist())
    nothing, undone = (0,) * model.width, [tuple(gate + 6 for gate in row) for row in between[::-1]]
    if model.fractional:
        # Each layer is undone at once, before a Clifford gate can spread the strings.
        pairs = [layers[0], layers[0], layers[1], layers[1]]
        cycle = tuple(zip(pairs, [nothing, between[0], nothing, undone[-1]], strict=True))
        return CliffordSequence(start, cycle, 2 if depth >= 8 else 1, held_out=True)
    cycle = tuple(zip([*layers, *layers[::-1]], [*between, nothing, *undone, nothing], strict=True))
    return CliffordSequence(start, cycle, 2 if depth >= 4 * _CHECK_LAYERS else 1, held_out=True)

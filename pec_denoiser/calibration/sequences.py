"""The calibration circuits, and how the rates show in their outcomes.

Each is a Clifford circuit that returns to |0…0⟩ without noise. A Z on one qubit, or on a coupler,
is then a single Pauli string at every moment, and the logarithm of its measured value is linear in
the rates. Their number depends on the distinct layers, not on the width.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.circuits.twirls import HADAMARD, CzCircuit, Layer, identities, through_cz
from pec_denoiser.noise.prior import Prior
from pec_denoiser.noise.rates import RateModel, gates_of
from pec_denoiser.operators.paulis import Z, transfer_matrix

#: The Pauli values of a repeated layer should fall to about exp(−this): deeper, they drown in shot
#: noise, and shallower, in readout errors. The prior may be too low, so this is on the safe side.
_DECAY = 0.4
#: At this depth the rates of the best gates are known far better than preparation and readout.
_DEEPEST = 32
#: How many circuits are kept out of the fit, and how many layers each goes forth and back through.
_CHECKS, _CHECK_LAYERS = 6, 3


_H, _PHASE = HADAMARD, np.diag([1, 1j])
_SIX = np.array([np.eye(2), _H, _PHASE @ _H, _PHASE, _H @ _PHASE, _H @ _PHASE @ _H])
#: A one-qubit Clifford gate for each permutation of X, Y and Z, and then their inverses.
CLIFFORDS = np.concatenate([_SIX, _SIX.conj().mT])
#: Among them, the gates that take Z to X, to Y and to Z, and the S gate.
_FROM_Z, _S = np.array([1, 2, 0]), 3
_IMAGES = np.array([np.abs(transfer_matrix(gate)).argmax(axis=0) for gate in CLIFFORDS], np.uint8)


class CliffordSequence(NamedTuple):
    """One calibration circuit before it is twirled.

    Attributes:
        start: the Clifford gate on each qubit that opens it, and whose inverse closes it.
        cycle: layers, each with the Clifford gates that follow it.
        repeats: how often the cycle runs.
        held_out: whether it checks the fit rather than entering it.
    """

    start: tuple[int, ...]
    cycle: tuple[tuple[Layer, tuple[int, ...]], ...]
    repeats: int
    held_out: bool = False

    @property
    def depth(self) -> int:
        return len(self.cycle) * self.repeats

    @property
    def gates(self) -> Layer:
        """The pairs whose two qubits err together, if only one layer runs."""
        return gates_of(self.cycle[0][0]) if len(self.cycle) == 1 else ()

    def circuit(self) -> CzCircuit:
        steps = self.cycle * self.repeats
        rounds = CLIFFORDS[np.array([self.start, *(gates for _, gates in steps)])]
        rounds[-1] = rounds[0].conj().mT @ rounds[-1]
        return CzCircuit([layer for layer, _ in steps], rounds)


class Response(NamedTuple):
    """What is read from a sequence: a row for each qubit, and then one for each coupler.

    Attributes:
        supports: the measured bits whose parity each row is.
        decays: the matrix A in −ln(value) = A·rates.
    """

    supports: np.ndarray
    decays: scipy.sparse.csr_array


def response(sequence: CliffordSequence, model: RateModel) -> Response:
    single = np.eye(model.width, dtype=bool)
    low, high = np.reshape(model.couplers, (-1, 2)).T.astype(int)
    prepared = np.vstack([single, single[low] | single[high]])
    letters = _IMAGES[list(sequence.start), Z] * prepared
    parts = [(model.preparation, prepared, 1)]
    # Every string is itself again after two cycles.
    period = min(sequence.repeats, 2)
    for layer, gates in sequence.cycle * period:
        letters = through_cz(letters, gates_of(layer))
        parts.append((model.indices(layer), model.exposure(letters), sequence.repeats // period))
        letters = _IMAGES[list(gates), letters]
    read = letters > 0
    parts += [(model.readout, read, 1), (model.joint_flips, read[:, low] ^ read[:, high], 1)]
    entries = [(np.nonzero(felt), indices, count) for indices, felt, count in parts]
    rows = np.concatenate([at[0] for at, _, _ in entries])
    columns = np.concatenate([indices[at[1]] for at, indices, _ in entries])
    counts = np.concatenate([np.full(len(at[0]), 2.0 * count) for at, _, count in entries])
    return Response(
        read, scipy.sparse.csr_array((counts, (rows, columns)), shape=(len(read), model.size))
    )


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
        # A single layer changes a string's weight. That ties preparation, gates and readout into
        # one gauge (arXiv:2505.22629).
        for side, letter in product((0, 1), (0, 1)):
            start = np.full(model.width, _FROM_Z[letter])
            start[[pair[side] for pair in gates]] = 0
            found.append(CliffordSequence(tuple(start.tolist()), ((layer, nothing),), 1))
    return found + [_mirror(model, used, k, min(depths)) for k in range(_CHECKS if used else 0)]


def _bases(model: RateModel, gates: Layer) -> list[tuple[int, ...]]:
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
    cycle = tuple(zip([*layers, *layers[::-1]], [*between, nothing, *undone, nothing], strict=True))
    return CliffordSequence(start, cycle, 2 if depth >= 4 * _CHECK_LAYERS else 1, held_out=True)

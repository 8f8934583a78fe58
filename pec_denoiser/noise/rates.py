"""The noise model that a calibration learns: Pauli-Lindblad rates for layers, start and readout.

After each layer, a generator G with the rate r shrinks every Pauli string that anticommutes with
it by exp(−2r). The generators are the 3 Paulis on each qubit and the 9 on each coupler. Errors of
preparation and readout are bit flips, with joint flips on couplers at readout.

A fractional gate does not take Pauli errors to Pauli errors, so it matters whether they precede it.
It has X and Y errors at its entry as well, and an error ε in its angle, which counts as a rate.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.circuits.twirls import (
    WAIT,
    CzCircuit,
    Layer,
    Pair,
    echo,
    gates_of,
    identities,
    is_fractional,
)
from pec_denoiser.operators.blocks import Block, merged
from pec_denoiser.operators.channels import side_by_side
from pec_denoiser.operators.paulis import COMMUTES, transfer_matrix

#: Where a circuit has more distinct layers than full ones plus this, they share their rates.
#: Sharing takes one more layer, the empty one, and misjudges crosstalk, so it must save two.
_SPARE_LAYERS = 2

_SINGLE = (1 - COMMUTES[1:]) // 2
_BOTH = (1 - np.kron(COMMUTES, COMMUTES)) // 2
#: Whether each generator (rows) anticommutes with each local Pauli. On a coupler the order is that
#: of its 9 rates. A gate's pair has the 3 of either qubit before those.
_COUPLER = _BOTH[[low + 4 * high for low in (1, 2, 3) for high in (1, 2, 3)]]
_GATE = np.vstack([_BOTH[[1, 2, 3, 4, 8, 12]], _COUPLER])
#: A twirled bit flip shrinks all three letters alike, and a joint flip the strings on one qubit.
_FLIP = np.array([[0, 1, 1, 1]])
_JOINT_FLIP = (_FLIP ^ _FLIP.T).reshape(1, 16)
_CZ = transfer_matrix(np.diag([1.0, 1, 1, -1]))
_QUARTER_TURN = transfer_matrix(np.diag([1, 1j, 1j, 1]))
#: K in the channel exp(θ·K) of RZZ(θ).
ZZ_GENERATOR = (_QUARTER_TURN - _QUARTER_TURN.T) / 2
#: Where rates stand, and whether or how often each Pauli string (rows) meets each of them.
Exposure = tuple[np.ndarray, np.ndarray]


def zz_rotation(angle: float) -> np.ndarray:
    k = ZZ_GENERATOR
    return np.asarray(np.eye(16) + np.sin(angle) * k + (1 - np.cos(angle)) * k @ k)


class Site(NamedTuple):
    """An ideal channel, after which Pauli b shrinks by exp(−2·rates[indices]·counts[:, b])."""

    qubits: tuple[int, ...]
    indices: np.ndarray
    counts: np.ndarray
    ideal: np.ndarray
    crosstalk: bool = False
    #: Whether its noise is corrected or counted elsewhere, so that only its derivative matters.
    counted: bool = False
    #: Whether it is a ZZ rotation by its one rate instead.
    turn: bool = False

    def block(self, rates: np.ndarray) -> Block:
        if self.turn:
            return Block(self.qubits, zz_rotation(rates[self.indices[0]]), self.ideal)
        factors = np.exp(-2 * rates[self.indices] @ self.counts * (not self.counted))
        return Block(self.qubits, factors[:, None] * self.ideal, self.ideal, self.crosstalk)


@dataclass(frozen=True)
class RateModel:
    """Which rates there are, and where each stands in one vector.

    The vector has each layer's rates, qubits before couplers, and then those of the preparation,
    the readout and its joint flips. Last come five for each fractional gate: X and Y at the entry
    of either qubit, and ε.

    Attributes:
        layers: those with rates of their own. If the empty one is among them, any part of a layer
            is described too: its gates as in the full layer, and its other qubits as in the empty.
    """

    width: int
    couplers: tuple[Pair, ...]
    layers: tuple[Layer, ...]

    @classmethod
    def covering(
        cls, used: Iterable[Layer], couplers: Iterable[Pair], width: int, *, waits: bool
    ) -> RateModel:
        """A model with few layers, however many distinct ones are `used`."""
        distinct = sorted(set(used), key=lambda layer: (-len(layer), layer))
        couplers = tuple(sorted({*couplers, *chain(*map(gates_of, distinct))}))
        full: list[set[Pair]] = []
        for layer in map(gates_of, distinct):
            unions = ((known, known.union(layer)) for known in full)
            fitting = (known for known, both in unions if len(set(chain(*both))) == 2 * len(both))
            if (known := next(fitting, None)) is None:
                full.append(known := set())
            known.update(layer)
        # A fractional gate's noise depends on its angle, so such layers share nothing.
        if len(distinct) > len(full) + _SPARE_LAYERS and not is_fractional(distinct[0]):
            distinct = [*(tuple(sorted(known)) for known in full), ()]
        return cls(width, couplers, (*distinct, *[WAIT] * waits))

    @property
    def fractional(self) -> bool:
        return any(map(is_fractional, self.layers))

    @property
    def per_layer(self) -> int:
        return 3 * self.width + 9 * len(self.couplers)

    @property
    def preparation(self) -> np.ndarray:
        return len(self.layers) * self.per_layer + np.arange(self.width)

    @property
    def readout(self) -> np.ndarray:
        return self.preparation + self.width

    @property
    def joint_flips(self) -> np.ndarray:
        return self.readout[-1] + 1 + np.arange(len(self.couplers))

    @property
    def size(self) -> int:
        return int(self.readout[-1]) + 1 + len(self.couplers) + self._extra.size

    @cached_property
    def _extra(self) -> np.ndarray:
        """Where the five rates of each fractional gate stand, layer after layer."""
        gates = sum(len(layer) for layer in self.layers if is_fractional(layer))
        return self.readout[-1] + 1 + len(self.couplers) + np.arange(5 * gates).reshape(-1, 5)

    def _extra_of(self, layer: Layer | None) -> np.ndarray:
        layer_of_gate = [each for each in self.layers if is_fractional(each) for _ in each]
        return self._extra[np.array([layer in (None, each) for each in layer_of_gate], bool)]

    def entries(self, layer: Layer | None = None) -> np.ndarray:
        """Where the entry rates of a layer, or of all, stand: by gate, qubit and letter."""
        return self._extra_of(layer)[:, :4].reshape(-1, 2, 2)

    def turns(self, layer: Layer | None = None) -> np.ndarray:
        """Where the ε of each gate of a layer, or of all, stands."""
        return self._extra_of(layer)[:, 4]

    def describes(self, layer: Layer) -> bool:
        parts = () in self.layers and any(set(layer) <= set(full) for full in self.layers)
        return parts or layer in self.layers

    def indices(self, layer: Layer) -> np.ndarray:
        """Where the rates of a layer stand."""
        within = np.arange(self.per_layer)
        if layer in self.layers:
            return within + self.per_layer * self.layers.index(layer)
        full = next(full for full in self.layers if set(layer) <= set(full))
        # A qubit that waits in the full layer too has its rates there only beside a gate that runs.
        busy = set(chain(*gates_of(layer)))
        idle = np.ones(self.width, bool)
        idle[[q for pair in self.couplers if busy.intersection(pair) for q in pair]] = False
        idle[list(chain(*set(gates_of(full)) - set(layer)))] = True
        quiet = idle[np.reshape(self.couplers, (-1, 2))].all(axis=1)
        resting = np.concatenate([np.repeat(idle, 3), np.repeat(quiet, 9)])
        return np.where(resting, self.indices(()), self.indices(full))

    def exposure(self, letters: np.ndarray) -> np.ndarray:
        """Whether each Pauli string (rows) anticommutes with each generator of a layer."""
        single = _SINGLE.T.astype(bool)[letters]
        low, high = np.reshape(self.couplers, (-1, 2)).T.astype(int)
        both = single[:, low, :, None] ^ single[:, high, None, :]
        return np.hstack([single.reshape(len(letters), -1), both.reshape(len(letters), -1)])

    def entry_exposure(self, layer: Layer, letters: np.ndarray) -> Exposure:
        felt = _SINGLE[:2].T[letters[:, np.array(gates_of(layer))]]
        return self.entries(layer).ravel(), felt.reshape(len(letters), -1)

    def readout_exposure(self, read: np.ndarray) -> list[Exposure]:
        """That of the parities of the bits `read`."""
        low, high = np.reshape(self.couplers, (-1, 2)).T.astype(int)
        return [(self.readout, read), (self.joint_flips, read[:, low] ^ read[:, high])]

    def decays(self, exposures: Sequence[Exposure]) -> scipy.sparse.csr_array:
        """The matrix A in −ln(value) = A·rates, for strings that meet all of `exposures`."""
        entries = [(np.nonzero(felt), indices, felt) for indices, felt in exposures]
        rows = np.concatenate([at[0] for at, _, _ in entries])
        columns = np.concatenate([indices[at[1]] for at, indices, _ in entries])
        counts = np.concatenate([2.0 * felt[at] for at, _, felt in entries])
        shape = len(exposures[0][1]), self.size
        return scipy.sparse.csr_array((counts, (rows, columns)), shape=shape)

    def layer_sites(self, layer: Layer, unitaries: np.ndarray, repeats: int = 1) -> list[Site]:
        """A round of one-qubit `unitaries`, and then the layer an odd number of times.

        Of a fractional gate, these have the errors that follow it. `running` has all.
        """
        ideals = (zz_rotation(gate[2]) if len(gate) == 3 else _CZ for gate in layer)
        indices, gates = self.indices(layer), dict(zip(gates_of(layer), ideals, strict=False))
        single, both = (
            indices[: 3 * self.width].reshape(-1, 3),
            indices[3 * self.width :].reshape(-1, 9),
        )
        turns = [transfer_matrix(unitary) for unitary in unitaries]
        # Every second repeat sees its errors through a CZ. Crosstalk is mostly ZZ, which a CZ
        # keeps.
        counts = (repeats + 1) // 2 * _GATE + repeats // 2 * _GATE @ np.abs(_CZ)
        sites = [
            Site((q,), single[q], repeats * _SINGLE, turns[q])
            for q in sorted(set(range(self.width)).difference(*gates))
        ]
        crosstalk = []
        for (a, b), nine in zip(self.couplers, both, strict=True):
            if (a, b) in gates:
                ideal = gates[a, b] @ side_by_side(turns[a], turns[b])
                sites.append(
                    Site((a, b), np.concatenate([single[a], single[b], nine]), counts, ideal)
                )
            else:
                crosstalk.append(Site((a, b), nine, repeats * _COUPLER, np.eye(16), True))
        return sites + crosstalk

    def running(self, layer: Layer, unitaries: np.ndarray, repeats: int = 1) -> list[Site]:
        """All channels of the same. Fractional gates are repeated with an echo in between."""
        sites = self.layer_sites(layer, unitaries, repeats)
        if not is_fractional(layer):
            return sites
        bare = {site.qubits: site for site in self.layer_sites(layer, identities(self.width))}
        gates, found = gates_of(layer), []
        for pair, entries, turn in zip(gates, self.entries(layer), self.turns(layer), strict=True):
            for before in (unitaries, *[echo(layer, self.width)] * (repeats - 1)):
                found += [
                    *(
                        Site((q,), entry, _SINGLE[:2], transfer_matrix(before[q]))
                        for q, entry in zip(pair, entries, strict=True)
                    ),
                    Site(pair, turn[None], np.zeros((1, 16)), np.eye(16), turn=True),
                    bare[pair],
                ]
        return found + [site for site in sites if site.qubits not in gates]

    def sites(self, circuit: CzCircuit, repeats: Sequence[int] = ()) -> list[Site]:
        """A circuit's channels. The noise of its last round belongs to whatever follows."""
        found: list[Site] = []
        known: dict[Hashable, list[Site]] = {}
        counts = repeats or [1] * len(circuit.layers)
        for layer, unitaries, count in zip(circuit.layers, circuit.rounds, counts, strict=False):
            if (key := (layer, unitaries.tobytes(), count)) not in known:
                known[key] = self.running(layer, unitaries, count)
            found += known[key]
        last = enumerate(map(transfer_matrix, circuit.rounds[-1]))
        return found + [Site((q,), np.zeros(0, int), _SINGLE[:0], turn) for q, turn in last]

    def flip_sites(self, indices: np.ndarray) -> list[Site]:
        """The channels of the `preparation` or of the `readout`."""
        return [Site((q,), indices[q : q + 1], _FLIP, np.eye(4)) for q in range(self.width)]

    @property
    def joint_sites(self) -> list[Site]:
        pairs = zip(self.couplers, self.joint_flips[:, None], strict=True)
        return [Site(pair, index, _JOINT_FLIP, np.eye(16), True) for pair, index in pairs]


def blocks_at(parts: Iterable[Site | Block], rates: np.ndarray) -> list[Block]:
    return merged(list(parts), id, lambda p: p.block(rates) if isinstance(p, Site) else p)

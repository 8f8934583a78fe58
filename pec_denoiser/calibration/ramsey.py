"""Calibration circuits for what an echo hides: the true angle of a fractional gate.

One qubit of each gate starts on the equator and its partner in |0⟩, so that n gates turn it by
n·(θ + ε). The turn n·θ is undone, and the qubit is read along its starting axis or at right angles
to it. Only the pair matters for that value, so it is computed exactly, from its 16 Paulis.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from pec_denoiser.calibration.sequences import CliffordSequence
from pec_denoiser.circuits.twirls import gates_of
from pec_denoiser.noise.rates import ZZ_GENERATOR, RateModel, zz_rotation
from pec_denoiser.operators.paulis import X, Y, Z

#: A value is never taken to be closer to ±1 than this, so that no row gets a boundless weight.
_CLOSEST = 2e-3
#: The relative error that is allowed for in each row's decay, for noise outside the model. It keeps
#: one row with very many shots from outweighing all others.
ROW_ERROR = 0.01
#: The letters of the 16 Paulis on a pair.
_LETTERS = np.stack([np.arange(16) % 4, np.arange(16) // 4], axis=1)


class Ramsey:
    """What is read from such a sequence: a row for the turning qubit of each gate.

    Attributes:
        supports: the measured bit of each row.
    """

    def __init__(self, sequence: CliffordSequence, model: RateModel) -> None:
        ((layer, _),), self._depth = sequence.cycle, sequence.repeats
        pairs, axes = np.array(gates_of(layer)), sequence.axes
        count, rows = len(pairs), np.arange(len(pairs))
        sides = (axes[pairs[:, 1]] != Z).astype(int)
        turning = pairs[rows, sides]
        self.supports = np.eye(model.width, dtype=bool)[turning]
        self._angles, self._turns = np.array([gate[-1] for gate in layer]), model.turns(layer)

        states = np.eye(4)[0] + np.eye(4)[axes[pairs]]
        self._start = (states[:, 1, :, None] * states[:, 0, None, :]).reshape(count, 16)
        azimuths = self._depth * self._angles + (sequence.phase or 0)
        azimuths += math.pi / 2 * (axes[turning] == Y)
        self._meter = np.zeros((count, 16))
        self._meter[rows, X * 4**sides] = np.cos(azimuths)
        self._meter[rows, Y * 4**sides] = np.sin(azimuths)

        letters = np.zeros((16 * count, model.width), np.uint8)
        np.put_along_axis(letters, pairs.repeat(16, axis=0), np.tile(_LETTERS, (count, 1)), axis=1)
        #: The matrices A in −ln(factor) = A·rates for each Pauli of each pair: at the start, before
        #: and after each gate, and at the readout.
        self._decays = [
            model.decays([(model.preparation, letters > 0)]),
            model.decays([model.entry_exposure(layer, letters)]),
            model.decays([(model.indices(layer), model.exposure(letters))]),
            model.decays(model.readout_exposure(letters > 0)),
        ]

    def predict(self, rates: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The value of each row, and its derivatives with respect to the rates."""
        start, entry, after, end = (np.exp(-(a @ rates)).reshape(-1, 16) for a in self._decays)
        gates = np.array([zz_rotation(angle) for angle in self._angles + rates[self._turns]])
        states = [self._start * start]
        for _ in range(self._depth):
            states.append(after * np.einsum("gij,gj->gi", gates, entry * states[-1]))
        # The meter goes backwards. Its product with the state is the value's share in each Pauli.
        meter, shares, by_turn = self._meter * end, np.zeros((4, *start.shape)), 0
        shares[3] = meter * states[-1]
        for earlier, later in zip(states[-2::-1], states[:0:-1], strict=True):
            shares[2] += meter * later
            by_turn += np.sum(meter * after * (later / after @ ZZ_GENERATOR.T), axis=1)
            meter = entry * np.einsum("gij,gi->gj", gates, after * meter)
            shares[1] += meter * earlier
        shares[0] = meter * states[0]
        rows = np.arange(len(start))
        slopes = scipy.sparse.csr_array((by_turn, (rows, self._turns)), (len(rows), len(rates)))
        for share, decays in zip(shares, self._decays, strict=True):
            summed = scipy.sparse.csr_array((share.ravel(), (rows.repeat(16), range(share.size))))
            slopes = slopes - summed @ decays
        return shares[3].sum(axis=1), slopes

    def whitened(
        self, rates: np.ndarray, measured: np.ndarray | None, shots: float
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """H and y in H·rates = y near `rates`, with unit noise for one shot."""
        values, slopes = self.predict(rates)
        decay = slopes @ np.where(np.isin(range(len(rates)), self._turns), 0, rates)
        weights = (np.maximum(1 - values**2, _CLOSEST) + shots * (ROW_ERROR * decay) ** 2) ** -0.5
        misses = 0 if measured is None else measured - values
        return scipy.sparse.diags_array(weights) @ slopes, weights * (slopes @ rates + misses)

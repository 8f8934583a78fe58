"""How the rates show in the outcomes of a calibration circuit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.calibration.ramsey import Ramsey
from pec_denoiser.calibration.sequences import IMAGES, CliffordSequence
from pec_denoiser.circuits.twirls import (
    Layer,
    anticommutes_with_z,
    gates_of,
    is_fractional,
    through_cz,
)
from pec_denoiser.noise.rates import Exposure, RateModel
from pec_denoiser.operators.paulis import Z


class Response(NamedTuple):
    """What is read from a sequence: a row for each qubit, and then one for each coupler.

    Attributes:
        supports: the measured bits whose parity each row is.
        decays: the matrix A in −ln(value) = A·rates.
    """

    supports: np.ndarray
    decays: scipy.sparse.csr_array

    def predict(self, rates: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The value of each row, and its derivatives with respect to the rates."""
        values = np.exp(-(self.decays @ rates))
        return values, scipy.sparse.diags_array(-values) @ self.decays


def response(sequence: CliffordSequence, model: RateModel) -> Response | Ramsey:
    if sequence.phase is not None:
        return Ramsey(sequence, model)
    single = np.eye(model.width, dtype=bool)
    low, high = np.reshape(model.couplers, (-1, 2)).T.astype(int)
    prepared = np.vstack([single, single[low] | single[high]])
    letters, parts = sequence.axes * prepared, [(model.preparation, prepared)]
    # Every string is itself again after two cycles.
    period = min(sequence.repeats, 2)
    for step, (layer, gates) in enumerate(sequence.cycle * period):
        if is_fractional(layer):
            met = _echoed(model, layer, letters, second=step % 2 == 1)
        else:
            letters = through_cz(letters, gates_of(layer))
            met = [(model.indices(layer), model.exposure(letters))]
        parts += [(indices, sequence.repeats // period * felt) for indices, felt in met]
        letters = IMAGES[list(gates), letters]
    read = letters > 0
    return Response(read, model.decays([*parts, *model.readout_exposure(read)]))


def _echoed(model: RateModel, layer: Layer, letters: np.ndarray, *, second: bool) -> list[Exposure]:
    """What strings meet in a fractional layer, or in the inverse that follows it.

    Between the two, a string P that anticommutes with a gate's ZZ is P·ZZ with the weight sin²θ.
    A string has two letters at most, so it does that at two gates at most.
    """
    pairs, rows = np.array(gates_of(layer)), np.arange(len(letters))
    moved = anticommutes_with_z(letters[:, pairs]).sum(axis=2) == 1
    weights, between = np.sin([gate[-1] for gate in layer]) ** 2, [(letters, np.ones(len(rows)))]
    for _ in range(2):
        gate, mask = moved.argmax(axis=1), np.zeros_like(letters)
        share, mask[rows[:, None], pairs[gate]] = weights[gate] * moved[rows, gate], Z
        moved[rows, gate] = False
        between = [
            each for s, w in between for each in ((s, w * (1 - share)), (s ^ mask, w * share))
        ]
    outside = [(letters, np.ones(len(rows)))]
    entering, leaving = (between, outside) if second else (outside, between)
    entry = np.sum([w[:, None] * model.entry_exposure(layer, s)[1] for s, w in entering], axis=0)
    after = np.sum([w[:, None] * model.exposure(s) for s, w in leaving], axis=0)
    return [(model.entries(layer).ravel(), entry), (model.indices(layer), after)]

"""The variance of a single shot, if all its bits were random. γ² is a ratio of two such."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Measurements, covers, term_bases
from pec_denoiser.operators.paulis import PauliSum


class FixedBases(NamedTuple):
    """The bases in which a run's shots were drawn, with their shares of all its shots.

    Attributes:
        coverage: for Pauli strings and a gain, the share of the shots that measures each, over the
            γ² of the sampled channels in its light cone.
    """

    measurements: Measurements
    coverage: Callable[[np.ndarray, float], np.ndarray]

    @property
    def levels(self) -> list[float]:
        return self.measurements.levels

    @property
    def shares(self) -> np.ndarray:
        return self.measurements.shares


def plain_variances(operators: Sequence[PauliSum]) -> list[float]:
    """Each observable's variance without mitigation."""
    bases, shares = term_bases(operators)
    return [
        float(np.sum(o.coefficients**2 / (shares @ covers(bases, o.letters)))) for o in operators
    ]


def overheads(circuit: DenoisedCircuit, letters: np.ndarray) -> np.ndarray:
    """For each Pauli string, the product of γ² over the sampled channels in its light cone."""
    logs = np.log(np.abs(circuit.etas).sum(axis=1))
    return np.exp(np.minimum(2 * ((letters > 0) @ circuit.cones) @ logs, 300))  # No overflow.


def variance_of(
    measured: Sequence[PauliSum],
    scores: np.ndarray,
    measurements: Measurements | FixedBases,
    circuit: DenoisedCircuit | None = None,
) -> float:
    """The variance of a sum of operators, one at each gain, after the walls of `circuit` if any."""
    total = 0.0
    for operator, gain in zip(measured, measurements.levels, strict=False):
        each = spreads(scores, operator.letters) / measurements.coverage(operator.letters, gain)
        if circuit is not None and circuit.stages:
            each = each * overheads(circuit, operator.letters)
        total += float(np.sum(operator.coefficients**2 * each))
    return total


def gammas_in(
    measurements: Measurements | FixedBases,
    scores: np.ndarray,
    wanted: Sequence[PauliSum],
    measured: Sequence[Sequence[PauliSum]],
    circuit: DenoisedCircuit | None = None,
) -> np.ndarray:
    """The factor by which measuring these operators raises each observable's standard error.

    Shots that go elsewhere, such as to a calibration, do not count.
    """
    spent = measurements.shares.sum()
    return np.sqrt(
        [
            spent * variance_of(sums, scores, measurements, circuit) / before if before else 1.0
            for sums, before in zip(measured, plain_variances(wanted), strict=True)
        ]
    )

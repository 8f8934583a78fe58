"""What a calibration takes of a circuit's shots, and what it adds to the errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.calibration.circuit import LayeredCircuit
from pec_denoiser.calibration.design import CalibrationDesign
from pec_denoiser.calibration.sensitivity import probe_inputs, slopes_of
from pec_denoiser.denoisers.sampled.calibrated import CalibratedWalls
from pec_denoiser.denoisers.walls.local import probes_of
from pec_denoiser.operators.paulis import PauliSum

#: How many observables steer the split. All qubits are calibrated by the same circuits, so more
#: would cost time and hardly move it.
_STEERING = 12
#: The circuits of a series share that number, but each needs a few for its own forecast.
_FEWEST_STEERING = 3
#: The share of all shots for each probe, and for all together. A half layer's six then get 2%,
#: about the square of their branch's weight of 0.1 to 0.15, with which their noise enters a value.
_A_PROBE, _ALL_PROBES = 0.02 / 6, 0.15


class CalibrationShare(NamedTuple):
    """The shares of the shots that measure noise, and the errors left in each observable."""

    sequences: np.ndarray
    probes: np.ndarray
    stds: np.ndarray
    biases: np.ndarray

    @classmethod
    def none(cls, observables: int) -> CalibrationShare:
        return cls(np.zeros(0), np.zeros(0), np.zeros(observables), np.zeros(observables))


class CalibrationCost:
    """For observables `wanted`, for which `measured` stand at the `gains`, on typical inputs."""

    def __init__(
        self,
        design: CalibrationDesign,
        circuit: LayeredCircuit,
        wanted: Sequence[PauliSum],
        measured: Sequence[Sequence[PauliSum]],
        gains: Sequence[float],
        series: int,
    ) -> None:
        self.design, self._probes = design, len(probes_of(circuit.walls))
        self._norms = np.array([operator.norm for operator in wanted])
        varying = np.flatnonzero(self._norms)
        self._steering = varying[
            :: math.ceil(len(varying) / max(_STEERING // series, _FEWEST_STEERING))
        ]
        walls = CalibratedWalls.planned(circuit.walls, design.prior.model, design.expected_rates)
        each, states = circuit.sensitivities(walls, gains), probe_inputs(len(circuit.state))
        found = slopes_of(each, [measured[k] for k in self._steering], states)
        slopes = list(map(np.divide, found, self._norms[self._steering]))
        self.slopes = np.hstack(slopes) / math.sqrt(len(states))

    def variance(self, variances: np.ndarray) -> float:
        """The summed variance of its columns, from each observable's in one shot."""
        return float(np.sum(variances[self._steering] / self._norms[self._steering] ** 2))

    def share(self, sequences: np.ndarray, errors: np.ndarray) -> CalibrationShare:
        """`errors` has the standard error and the bias of each of its columns."""
        steering, norms = self._steering, self._norms
        probes = np.full(self._probes, min(_A_PROBE, _ALL_PROBES / max(self._probes, 1)))
        # An observable that did not steer is given the mean square of those that did.
        squares = np.square(errors).reshape(2, len(steering), -1).sum(axis=2)
        every = np.tile(squares.mean(axis=1, keepdims=True), len(norms))
        every[:, steering] = squares
        return CalibrationShare(sequences, probes, *np.sqrt(every) * norms)


def shared_calibration(
    costs: Sequence[CalibrationCost],
    variances: Sequence[np.ndarray],
    weights: Sequence[float] | np.ndarray,
    parts: Sequence[float] | np.ndarray,
    shots: int,
) -> list[CalibrationShare]:
    """The calibration's best share of `shots`, and what it leaves in each circuit's observables.

    Args:
        variances: for each circuit, each observable's in one shot of its measurement.
        weights: how much each circuit's variance counts.
        parts: each circuit's part of the shots that measure.
    """
    roots = np.sqrt(weights)
    each = [cost.variance(found) for cost, found in zip(costs, variances, strict=True)]
    slopes = np.hstack([root * cost.slopes for root, cost in zip(roots, costs, strict=True)])
    sequences, *errors = costs[0].design.forecast(slopes, roots**2 / parts @ each, shots)
    ends = np.cumsum([cost.slopes.shape[1] for cost in costs])[:-1]
    columns = np.split(np.array(errors), ends, axis=1)
    return [c.share(sequences, e / root) for c, e, root in zip(costs, columns, roots, strict=True)]

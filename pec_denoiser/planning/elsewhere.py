"""A result from Pauli values that were measured elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import PauliList

from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.twirls import anticommutes_with_z
from pec_denoiser.denoisers.folded.amplified import decays_of
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.operators.blocks import Block, with_gain
from pec_denoiser.operators.paulis import PauliSum, common_strings
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.result import Result

#: Is given Pauli strings and a gain, and returns their means and standard errors.
Measure = Callable[[PauliList, float], tuple[ArrayLike, ArrayLike]]
#: A mean beyond this, by over five standard errors, is no Pauli value, even with its readout
#: overcorrected.
_LARGEST = 1.5


def estimate_from(candidate: Candidate, estimation: Estimation, measure: Measure) -> Result:
    if estimation.points:
        raise InputError("`measure` is not told the circuit. Plan each circuit of the list alone.")
    problem, gains = candidate.problem, candidate.gains
    if candidate.denoiser.walls:
        raise InputError('A sampled denoiser needs circuits of its own. Plan with method="folded".')
    if estimation.measures_noise:
        raise InputError(
            "This plan measures the device's noise in circuits of its own. Plan with "
            "calibrate=False, or with a stored calibration."
        )
    if not callable(measure):
        raise InputError(
            f"`measure` is a {type(measure).__name__}. Pass a function of the Paulis and the gain."
        )
    readings = _readings(candidate, estimation)
    count, columns = len(readings), zip(*candidate.sums, strict=True)
    first, scatter = _means([*problem.operators, *next(columns)], problem.compiled, measure, 1.0)
    later = [
        _means(operators, problem.compiled, measure, gain)
        for gain, operators in zip(gains[1:], columns, strict=True)
    ]
    means = np.array([first[:, :count], first[:, count:], *(each[0] for each in later)])
    scatters = [scatter[:, count:], *(each[1] for each in later)]
    found = replace(estimation, readings=readings)
    return found.concluded(list(means.transpose(2, 0, 1)), [scatters], 0, 0)


def _readings(candidate: Candidate, estimation: Estimation) -> list[Reading]:
    compiled, readings = candidate.problem.compiled, estimation.readings

    def blocks(gain: float) -> list[Block]:
        """Whoever measured has amplified every error alike, where we would repeat some gates."""
        return [*compiled.input_noise, *with_gain(chain(*compiled.segment_blocks), gain)]

    model = replace(CircuitModel.of(candidate.problem), blocks=blocks)
    decaying = [k for k, reading in enumerate(readings) if reading.decay]
    found = decays_of(model, [candidate.parts[k] for k in decaying], candidate.gains)
    readings = [replace(reading, precision=None) for reading in readings]
    for k, (bias, decay) in zip(decaying, found, strict=True):
        bias = replace(bias, ambiguity=readings[k].bias.ambiguity)
        readings[k] = replace(readings[k], bias=bias, decay=decay)
    return readings


def _means(
    operators: Sequence[PauliSum], compiled: Compiled, measure: Measure, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """The operators' values and standard errors, and how far each string's error moves each.

    The strings' errors are taken as independent.
    """
    letters, table = common_strings(operators)
    constants = np.array([operator.constant for operator in operators])
    if not len(letters):
        return np.array([constants, 0 * constants]), np.zeros((0, len(operators)))
    ends = np.array(compiled.ends)
    letters = np.where(ends >= 0, letters[:, ends], 0)
    answer = measure(
        PauliList.from_symplectic(letters >= 2, anticommutes_with_z(letters) == 1), gain
    )
    try:
        means, stds = (np.asarray(column, float).reshape(len(letters)) for column in answer)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`measure` must return two lists of {len(letters):,} real numbers: the means "
            f"and their standard errors ({error})."
        ) from error
    if not (np.isfinite([means, stds]).all() and (stds >= 0).all()):
        raise InputError(
            f"At the gain {gain:g}, `measure` gave a NaN, an infinity or a negative standard error."
        )
    if (excess := np.abs(means) - 5 * stds).max() > _LARGEST:
        raise InputError(
            f"At the gain {gain:g}, `measure` gave the mean {means[excess.argmax()]:g}. Return the "
            "value of each Pauli string alone, which lies between −1 and 1."
        )
    scatter = (table * stds).T.toarray()
    return np.array([constants + table @ means, np.linalg.norm(scatter, axis=0)]), scatter

"""Whether a run calibrates, and with how many of its shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser.calibration.learned import Calibration, unmodelled_squares
from pec_denoiser.calibration.sensitivity import probe_inputs, slopes_of
from pec_denoiser.calibration.sequences import sequences_for
from pec_denoiser.calibration.split import best_split
from pec_denoiser.denoisers.problem import Problem, compile_problem
from pec_denoiser.denoisers.sampled.brickwall import Brickwall
from pec_denoiser.denoisers.sampled.local import ideal_slots
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import RateNoise, compile_for_calibration
from pec_denoiser.noise.learned import LearnedBackend
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.options import Options

#: Below this many shots for each calibration circuit in the whole budget, learning the noise would
#: take most of them, and leave it about as uncertain as the published data.
SHOTS_A_SEQUENCE = 64
#: How many observables steer the split. All qubits are calibrated by the same circuits.
_STEERING = 12
#: The share of all shots for each half layer's probes. Its branch has a weight of about 0.1.
_PROBING = 0.02


def problem_for(
    circuit: QuantumCircuit, observables: Any, backend: Backend, options: Options
) -> Problem:
    """Compile for a calibration if the options ask for one, or "auto" does and it can be had."""
    asked, learned = options.calibrate, isinstance(backend, LearnedBackend)
    method = options.denoiser.method if options.denoiser else options.method
    plain = partial(compile_problem, circuit, observables, backend, options)
    if asked is False or (asked == "auto" and (learned or not backend.remote or method == "none")):
        return plain()
    if learned or method == "none":
        cause = (
            "The backend has learned noise already"
            if learned
            else 'method="none" uses no noise model'
        )
        raise InputError(f"{cause}, so a calibration would do nothing. Leave `calibrate` out.")
    try:
        return _calibrated(circuit, observables, backend, options)
    except InputError as error:
        if asked != "auto" or options.twirled_gate == "rzz":
            raise
        note = (
            f"The noise of {backend.name} is not measured. {error} The bias allows for the error "
            "of the published data."
        )
    return replace(plain(), notes=(note,))


def _calibrated(
    circuit: QuantumCircuit, observables: Any, backend: Backend, options: Options
) -> Problem:
    given, known = options.denoiser, options.calibrate
    sampled = bool(given.walls) if given else options.sampled
    if given and any(wall.ansatz.entangling for wall in given.walls):
        raise InputError(
            "The denoiser has two-qubit gates, which cannot be calibrated. Fit one for this device."
        )
    rates, fractional = None, options.twirled_gate == "rzz"
    if isinstance(known, Calibration):
        if known.backend != backend.name:
            raise InputError(
                f"The calibration is of {known.backend}, not of {backend.name}. Pass "
                "calibrate=True."
            )
        if sampled:
            raise InputError(
                "A sampled denoiser's measurements need a calibration of their own. Pass "
                "calibrate=True."
            )
        rates = known.prior, known.rates
        fractional = known.prior.model.fractional if options.twirled_gate == "auto" else fractional
        if getattr(circuit, "layout", True) is None and circuit.num_qubits == len(known.qubits):
            options = options.model_copy(update={"layout": options.layout or list(known.qubits)})
    compile_ = partial(
        compile_for_calibration, backend=backend, known=rates, waits=sampled, fractional=fractional
    )
    problem = compile_problem(circuit, observables, backend, options, compile_)
    if isinstance(known, Calibration):
        if (qubits := problem.compiled.device.qubits) != known.qubits:
            raise InputError(
                f"The calibration is of the qubits {known.qubits}, and the circuit runs on "
                f"{qubits}. Pass calibrate=True."
            )
        return problem
    least = SHOTS_A_SEQUENCE * len(refit_for(problem, []).sequences)
    if (options.shots or options.max_shots) < least:
        raise InputError(f"A calibration needs a budget of {least:,} shots or more.")
    return problem


def refit_for(problem: Problem, walls: list[Brickwall]) -> Refit:
    compiled, options, known = problem.compiled, problem.options, problem.options.calibrate
    assert isinstance(compiled.noise, RateNoise)
    segments = [segment.layered.in_cz for segment in compiled.segments if segment.layered]
    if not isinstance(known, Calibration):
        device, prior = compiled.device, compiled.noise.prior
        sequences = sequences_for(
            prior, [layer for segment in segments for layer in segment.layers]
        )
        now = datetime.now(UTC).replace(microsecond=0)
        known = Calibration(device.name, device.qubits, now, 0, 0.0, 0.0, prior, sequences, [], [])
    return Refit(
        known,
        segments,
        walls,
        compiled.input_state,
        problem.window,
        options.max_gamma,
        options.terms == "own",
        options.max_strings,
        problem.model_error,
        known.age if known.values else None,
    )


class CalibrationCost:
    """What a calibration takes of the shots, and adds to each observable's errors."""

    def __init__(
        self,
        refit: Refit,
        wanted: Sequence[PauliSum],
        measured: Sequence[Sequence[PauliSum]],
        gains: Sequence[float],
    ) -> None:
        self._refit, calibration = refit, refit.calibration
        self._norms = np.array([operator.norm for operator in wanted])
        varying = np.flatnonzero(self._norms)
        self._steering = varying[:: math.ceil(len(varying) / _STEERING)]
        rates, width = (
            calibration.rates if refit.reused else calibration.prior.means,
            len(refit.state),
        )
        slots = [ideal_slots(wall, width) for wall in refit.walls]
        each = [
            refit.sensitivity(rates, refit.channels(rates, refit.walls, slots, gain))
            for gain in gains
        ]
        states = probe_inputs(width)
        slopes = [slopes_of(each, measured[k], states) / self._norms[k] for k in self._steering]
        self._slopes = np.hstack(slopes) / math.sqrt(len(states))

    def at(self, shots: int, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The share of each calibration circuit, and the standard errors and biases that are left.

        Args:
            variances: each observable's in one shot of the measurement.
        """
        refit, steering = self._refit, self._steering
        if refit.reused:
            shares, squares = (
                np.zeros(0),
                np.square(refit.calibration.errors(self._slopes, refit.age)),
            )
        else:
            variance = float(np.sum(variances[steering] / self._norms[steering] ** 2))
            prior = refit.calibration.prior
            shares, squares = best_split(prior, refit.sequences, self._slopes, variance, shots)
            squares[1] += unmodelled_squares(prior, prior.means, self._slopes)
        probes = len(refit.probes)
        shares = np.append(shares, np.full(probes, min(_PROBING / 6, 0.15 / max(probes, 1))))
        squares = squares.reshape(2, len(steering), -1).sum(axis=2)
        every = np.tile(squares.mean(axis=1, keepdims=True), len(self._norms))
        every[:, steering] = squares
        stds, biases = np.sqrt(every) * self._norms
        return shares, stds, biases

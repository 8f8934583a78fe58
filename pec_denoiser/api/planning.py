"""The planner: what a run will cost, and whether it is worth it, without running a shot."""

from __future__ import annotations

import math
import secrets
from functools import cached_property
from typing import Any

import numpy as np

from pec_denoiser.api.choice import Choice
from pec_denoiser.api.gatewise import gatewise_forecast
from pec_denoiser.api.proposal import Forecast, Proposal, varying_count
from pec_denoiser.api.results import Reading, Recipe
from pec_denoiser.denoiser.provenance import check_match
from pec_denoiser.denoiser.table import Denoiser, table_of
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.budget import hoeffding_factor
from pec_denoiser.model.steps import is_pair_gate
from pec_denoiser.sampling.design import with_shots


class Schedule:
    """A choice that is ready to run: its circuits drawn, its budget checked."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.proposal = proposal = choice.chosen
        self.problem = problem = proposal.problem
        self.program = proposal.program
        options, shots = problem.options, choice.shots
        if shots > options.max_shots:
            raise InputError(_too_dear(proposal, shots))
        self.seed = secrets.randbelow(2**32) if options.seed is None else options.seed
        factor = math.sqrt(hoeffding_factor(options.confidence, varying_count(problem)))
        self.tolerance = options.tolerance or factor * float(proposal.errors(shots)[1].max())
        self.forecast = proposal.forecast(shots, self.tolerance)
        columns = (problem.observables, proposal.measured, proposal.gammas, proposal.biases)
        self.recipe = Recipe(
            with_shots(proposal.layout(shots), shots, self.seed),
            [
                Reading(label, wanted, measured, float(gamma), bias)
                for (label, wanted), measured, gamma, bias in zip(*columns, strict=True)
            ],
            proposal.method,
            proposal.description,
            self.seed,
            tuple(_warnings(proposal, self.forecast)),
        )


def _too_dear(proposal: Proposal, shots: int) -> str:
    options = proposal.problem.options
    if options.tolerance is None and options.precision is None:
        return f"{shots:,} shots are over the limit of {options.max_shots:,}. Raise max_shots."
    name = "tolerance" if options.tolerance else "precision"
    asked = options.tolerance or options.precision or 0.0
    return (
        f"A {name} of {asked:g} needs {float(shots):.3g} shots at γ = {proposal.gammas.max():.3g}, "
        f"more than max_shots = {options.max_shots:.3g}. The shots grow as (γ/{name})²: allow a "
        f"{name} of {asked * math.sqrt(shots / options.max_shots) * 1.05:.2g}, cap γ with "
        "max_gamma, "
        'use method="auto" or a shallower circuit, or raise max_shots.'
    )


def _warnings(proposal: Proposal, forecast: Forecast) -> list[str]:
    problem, options = proposal.problem, proposal.problem.options
    compiled = problem.compiled
    found = []
    if options.denoiser is not None:
        found += check_match(table_of(options.denoiser).fitted_for, compiled)

    def named(flags: np.ndarray, sizes: np.ndarray) -> str:
        worst = int(np.argmax(np.where(flags, sizes, -1)))
        more = f" and {flags.sum() - 1} more" if flags.sum() > 1 else ""
        return f"'{problem.labels[worst]}' ({sizes[worst]:.2g}){more}"

    asked = options.tolerance or options.precision
    if asked and (flags := forecast.biases > asked).any():
        found.append(
            f"The predicted bias of {named(flags, forecast.biases)} exceeds the "
            f"{'tolerance' if options.tolerance else 'precision'} of {asked:g}, and no number of "
            "shots removes it. A wider window, a deeper denoiser or a shallower circuit lowers it."
        )
    rest = np.sqrt(np.maximum(forecast.biases**2 - forecast.truncations**2, 0))
    if (flags := forecast.truncations > np.maximum(rest, forecast.stds)).any():
        found.append(
            f"The truncation error of {named(flags, forecast.truncations)} dominates: the light "
            f"cone is wider than the {problem.window}-qubit window. Raise `window`."
        )
    reach = np.array([np.abs(operator.coefficients).sum() for operator in problem.operators])
    if (flags := forecast.stds > reach).any():
        found.append(
            f"The standard error of {named(flags, forecast.stds)} will exceed the observable's "
            "whole "
            'range. Use more shots, max_gamma, or method="auto".'
        )
    noise = compiled.device.noise
    if not noise.model.is_ideal() and compiled.device.timing is None:
        gates = {
            (step.operation.label or step.name, step.qubits)
            for segment in compiled.segments
            for step in segment.steps
            if is_pair_gate(step)
        }
        ideal = sorted(gate for gate in gates if not noise.error_width(*gate))
        if ideal and noise.has_pair_errors:
            name, qubits = ideal[0]
            places = tuple(compiled.device.qubits[qubit] for qubit in qubits)
            found.append(
                f"The noise model has no error for '{name}' on qubits {places}"
                + (f" and {len(ideal) - 1} more gates" if len(ideal) > 1 else "")
                + ", so Aer runs it without noise. Errors depend on the name and the qubit order."
            )
    return found


class Plan:
    """What a run will cost and give. Arrays have one entry for each observable.

    Made by `plan`.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    @property
    def labels(self) -> tuple[str, ...]:
        """The observables' names."""
        return tuple(self._schedule.problem.labels)

    @property
    def method(self) -> str:
        """The method that will run: "sampled", "folded" or "none"."""
        return self._schedule.proposal.method

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that will run. Pass it to `mitigate` to skip the fit."""
        return self._schedule.proposal.denoiser

    @property
    def shots(self) -> int:
        """All shots that will be spent."""
        return self._schedule.recipe.experiment.shots

    @property
    def circuits(self) -> int:
        """How many distinct circuits will run."""
        return self._schedule.recipe.experiment.circuits

    @property
    def tolerance(self) -> float:
        """The statistical error that no observable exceeds, with probability `confidence`."""
        return self._schedule.tolerance

    @property
    def confidence(self) -> float:
        return self._schedule.problem.options.confidence

    @property
    def gammas(self) -> np.ndarray:
        """The factor by which mitigation raises each standard error."""
        return self._schedule.forecast.gammas

    @property
    def biases(self) -> np.ndarray:
        """The predicted bias: an average over random product inputs, not a bound."""
        return self._schedule.forecast.biases

    @property
    def stds(self) -> np.ndarray:
        """The predicted standard errors."""
        return self._schedule.forecast.stds

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._schedule.recipe.warnings

    @cached_property
    def forecasts(self) -> tuple[Forecast, ...]:
        """The chosen method, then the others at the same shots, then gate-wise PEC."""
        schedule = self._schedule
        choice, shots, tolerance = schedule.choice, schedule.choice.shots, schedule.tolerance
        plain = next(p for p in (*choice.others, choice.chosen) if p.method == "none")
        return (
            schedule.forecast,
            *(proposal.forecast(shots, tolerance) for proposal in choice.others),
            gatewise_forecast(schedule.problem, plain, shots, tolerance),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and strings, as `pec-denoiser plan --json` prints them."""
        methods = [self._described(forecast) for forecast in self.forecasts]
        device = self._schedule.problem.compiled.device
        return methods[0] | {
            "shots": self.shots,
            "circuits": self.circuits,
            "tolerance": self.tolerance,
            "confidence": self.confidence,
            "backend": device.name,
            "qubits": list(device.qubits),
            "alternatives": methods[1:],
            "unavailable": self._schedule.choice.unavailable,
            "warnings": list(self.warnings),
        }

    def _described(self, forecast: Forecast) -> dict[str, Any]:
        return {
            "method": forecast.method,
            "description": forecast.description,
            "circuits": forecast.circuits,
            "observables": [
                {
                    "label": label,
                    "gamma": float(forecast.gammas[k]),
                    "bias": float(forecast.biases[k]),
                    "truncation": float(forecast.truncations[k]),
                    "std": float(forecast.stds[k]),
                    "tolerance": float(forecast.tolerances[k]),
                    "guaranteed_shots": int(min(forecast.guaranteed_shots[k], 1e300)),
                    "expected_shots": int(min(forecast.expected_shots[k], 1e300)),
                }
                for k, label in enumerate(self.labels)
            ],
        }


def schedule_of(plan: Plan) -> Schedule:
    """What stands behind a plan, for use inside the package."""
    return plan._schedule

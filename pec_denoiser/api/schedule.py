"""A choice of method, made ready to run."""

from __future__ import annotations

import math
import secrets

import numpy as np

from pec_denoiser.api.choice import FEWEST_SHOTS, Choice
from pec_denoiser.api.proposal import Forecast, Proposal, varying_count
from pec_denoiser.api.recipe import Reading, Recipe
from pec_denoiser.denoiser.provenance import check_match
from pec_denoiser.denoiser.table import table_of
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.budget import hoeffding_factor
from pec_denoiser.model.compiled import Compiled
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
            (*_warnings(proposal, self.forecast), *_futility(choice)),
            options.precision,
        )


def _too_dear(proposal: Proposal, shots: int) -> str:
    options = proposal.problem.options
    name = "tolerance" if options.tolerance else "precision"
    asked = options.tolerance or options.precision or 0.0
    return (
        f"A {name} of {asked:g} needs {float(shots):.3g} shots at γ = {proposal.gammas.max():.3g}, "
        f"more than max_shots = {options.max_shots:.3g}. The shots grow as (γ/{name})²: allow a "
        f"{name} of {asked * math.sqrt(shots / options.max_shots) * 1.05:.2g}, cap γ with "
        "max_gamma, "
        'use method="auto" or a shallower circuit, or raise max_shots.'
    )


def _futility(choice: Choice) -> list[str]:
    """A method that the user chose may be predicted to do worse than none at all."""
    plain = [proposal for proposal in choice.others if proposal.method == "none"]
    if not plain or not choice.shots:
        return []
    ratio = math.sqrt(choice.chosen.score(choice.shots) / plain[0].score(choice.shots))
    if ratio <= 1.2:
        return []
    return [
        f"At {choice.shots:,} shots this denoiser is predicted to give {ratio:.2g} times the error "
        'of no mitigation. method="auto" takes the lowest.'
    ]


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
    kept = np.array([1 + bias.scale_error for bias in proposal.biases])
    if options.method != "none" and kept.min() < 0.75:
        worst = int(np.argmin(kept))
        found.append(
            f"Only {max(kept[worst], 0):.0%} of the signal of '{problem.labels[worst]}' is "
            "restored, so its "
            "value is drawn towards zero. More shots, a folded denoiser or a shallower circuit "
            "help."
        )
    if 0 < forecast.shots < FEWEST_SHOTS:
        found.append(
            f"Error bars from {forecast.shots} shots are not reliable. Use {FEWEST_SHOTS} or more."
        )
    reach = np.array([np.abs(operator.coefficients).sum() for operator in problem.operators])
    if (flags := forecast.stds > reach).any():
        found.append(
            f"The standard error of {named(flags, forecast.stds)} will exceed the observable's "
            "whole "
            'range. Use more shots, max_gamma, or method="auto".'
        )
    return found + _unused_noise(compiled)


def _unused_noise(compiled: Compiled) -> list[str]:
    """Where a hand-made noise model is likely not applied as its author meant."""
    device, noise = compiled.device, compiled.device.noise
    if device.timing is not None or device.paper_model:
        return []
    widths = {key: noise.error_width(key) for key in noise.model.noise_instructions}
    found = [
        f"The noise model's error on '{key}' is never applied: gates on over two qubits are "
        "decomposed, and their parts get the noise of the basis gates."
        for key, width in widths.items()
        if width > 2
    ]
    steps = (step for segment in compiled.segments for step in segment.steps if is_pair_gate(step))
    gates = {(step.operation.label or step.name, step.qubits) for step in steps}
    ideal = sorted(gate for gate in gates if not noise.error_width(*gate))
    if ideal and 2 in widths.values():
        name, qubits = ideal[0]
        places = tuple(device.qubits[qubit] for qubit in qubits)
        found.append(
            f"The noise model has no error for '{name}' on qubits {places}"
            + (f" and {len(ideal) - 1} more gates" if len(ideal) > 1 else "")
            + ", so Aer runs it without noise. Errors depend on the name and the qubit order."
        )
    return found

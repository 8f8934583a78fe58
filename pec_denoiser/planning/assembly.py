"""One experiment from its circuits: a choice for each, their shots, and the draws."""

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from pec_denoiser._util.progress import tracked
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation, leading
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.experiment.shots import joint_layout, with_shots
from pec_denoiser.options import Options, budget_of
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import Choice
from pec_denoiser.planning.problems import PlanProblem
from pec_denoiser.planning.sharing import share_shots
from pec_denoiser.result import Points


def choose_all(
    arguments: Arguments, problems: Sequence[PlanProblem], choose: Callable[[PlanProblem], Choice]
) -> list[Choice]:
    """The method and the shots of each circuit."""
    options, count = arguments.options, len(problems)
    total = _total(options) if arguments.points and count > 1 else None
    changes = {} if total is None else {"shots": max(total // count, 2)}

    def chosen(problem: PlanProblem) -> Choice:
        if changes:
            problem = replace(problem, options=problem.options.model_copy(update=changes))
        choice = choose(problem)
        if count > 1 and not changes and 0 < choice.shots <= options.max_shots:
            # With the same shots a draw in all circuits, few jobs hold them.
            changes["shots_per_draw"] = choice.allocation.layout.unit
        return choice

    shown = tracked(problems, "Circuits", count) if count > 1 else problems
    choices = arguments.compilation.for_each(chosen, shown)
    if total is not None:
        return share_shots(choices, total)
    shots = [choice.shots for choice in choices]
    needed = sum(shots) if arguments.points else max(shots)
    if needed > options.max_shots:
        raise InputError(_too_many_shots(choices[shots.index(max(shots))], needed))
    return choices


def assembled(
    choices: Sequence[Choice], points: Points | None, warnings: tuple[str, ...]
) -> Estimation:
    """The experiment of all circuits with its settings drawn, and how its counts are read."""
    candidates, problem = [choice.chosen for choice in choices], choices[0].chosen.problem
    allocations = [choice.allocation for choice in choices]
    layout, shots = joint_layout([a.layout for a in allocations], [a.shots for a in allocations])
    if choices[0].shared:
        shots = sum(choice.shots for choice in choices)
    elif len(choices) > 1 and not any(_total(each.problem.options) for each in candidates):
        shots += -shots % layout.unit  # The remainder would be a job of its own.
    seed = secrets.randbelow(2**32) if problem.options.seed is None else problem.options.seed
    refit = None
    if problem.design and any(each.calibrates for each in candidates):
        refit = Refit(problem.design, [each.layered for each in candidates])
    readings = [
        replace(reading, circuit=number)
        for number, choice in enumerate(choices)
        for reading in choice.chosen.planned_readings(choice.allocation)
    ]
    methods = [each.method for each in candidates]
    return Estimation(
        with_shots(layout, shots, seed),
        readings,
        methods,
        candidates[leading(methods)].description,
        seed,
        warnings,
        problem.noise_kind,
        refit,
        points,
    )


def _total(options: Options) -> int | None:
    """The shots to spend, or None if an error that is asked for decides them."""
    if options.tolerance or options.precision:
        return None
    return budget_of(options)


def _too_many_shots(choice: Choice, shots: int) -> str:
    candidate = choice.chosen
    options = candidate.problem.options
    name = "tolerance" if options.tolerance else "precision"
    asked = options.tolerance or options.precision or 0.0
    return (
        f"A {name} of {asked:g} needs {float(shots):.3g} shots "
        f"at γ = {candidate.gammas.max():.3g}, "
        f"more than max_shots = {options.max_shots:.3g}. The shots grow as (γ/{name})²: allow a "
        f"{name} of {asked * math.sqrt(shots / options.max_shots) * 1.05:.2g}, cap γ with "
        'max_gamma, use method="auto" or a shallower circuit, or raise max_shots.'
    )

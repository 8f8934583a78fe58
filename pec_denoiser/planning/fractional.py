"""Choosing between CZ gates and fractional RZZ gates for a calibrated run.

An RZZ rotation takes two CZs, or one fractional gate. That halves the noise, but each angle then
needs a calibration of its own, and the twirl is less complete.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.errors import InputError
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.calibrating import problem_for
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.choice import Choice, choose

#: Fractional gates are fitted only if the circuit then has at most this share of the gates.
_FEWER = 0.8


def with_best_gate(choice: Choice, arguments: Arguments, **how: Any) -> Choice:
    """`choice`, which is in CZ gates, or the same in RZZ gates if that has the lower error."""
    options, problem = arguments.options, choice.chosen.problem
    settled = options.denoiser is not None or isinstance(options.calibrate, Calibration)
    if settled or options.twirled_gate != "auto" or choice.chosen.refit is None:
        return choice
    try:
        layout = options.layout or problem.compiled.layout
        asked = options.model_copy(update={"twirled_gate": "rzz", "layout": layout})
        rival = problem_for(arguments.circuit, arguments.observables, arguments.backend, asked)
        if _gates(rival) > _FEWER * _gates(problem):
            return choice
        other = choose(replace(rival, options=options), **how)
    except InputError:  # The device lacks the gate, or the circuit has too many angles.
        return choice
    best, worse = sorted((choice, other), key=lambda each: _error(each.chosen, choice.shots))
    return best._replace(others=[*best.others, worse.chosen])


def _gates(problem: Problem) -> int:
    return sum(is_pair_gate(step) for part in problem.compiled.segments for step in part.steps)


def _error(candidate: Candidate, shots: int) -> float:
    """The predicted squared error, with what the calibration cannot learn."""
    norms = [operator.norm or 1 for operator in candidate.problem.operators]
    return candidate.score(shots) + float(np.sum((candidate.budget(shots).unlearned / norms) ** 2))

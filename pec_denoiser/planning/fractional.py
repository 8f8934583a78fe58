"""Choosing between CZ gates and fractional RZZ gates for a calibrated run.

An RZZ rotation takes two CZs, or one fractional gate. That halves the noise, but each angle then
needs a calibration of its own, and the twirl is less complete.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import Choice
from pec_denoiser.planning.problems import PlanProblem

#: Fractional gates are fitted only if the circuits then have at most this share of the gates. A
#: smaller saving does not pay for a second fit, and for a calibration of every angle.
_FEWER = 0.8


def with_best_gate(
    choices: list[Choice],
    arguments: Arguments,
    choose: Callable[[Sequence[PlanProblem]], list[Choice]],
) -> list[Choice]:
    """`choices`, which are in CZ gates, or the same in RZZ gates if that has the lower error."""
    options, compilation = arguments.options, arguments.compilation
    settled = options.denoiser is not None or isinstance(options.calibrate, Calibration)
    if settled or options.twirled_gate != "auto" or not any(c.chosen.calibrates for c in choices):
        return choices
    if compilation.placement.why_not_layered(fractional=True):
        return choices
    in_rzz = next(compilation.placement.layerings(fractional=True))
    in_cz = [choice.chosen.problem.compiled for choice in choices]
    if _gates(in_rzz) > _FEWER * _gates(in_cz) or compilation.why_not_calibrated(fractional=True):
        return choices
    rivals = choose(compilation.calibrated(fractional=True))
    # Under a tolerance each has the shots that it needs, and they are compared at the first's.
    at_equal = [
        b if b.shared else b._replace(shots=a.shots) for a, b in zip(choices, rivals, strict=True)
    ]
    better = sum(map(_error, at_equal)) < sum(map(_error, choices))
    best, worse = (rivals, choices) if better else (choices, rivals)
    return [a._replace(others=[*a.others, b.chosen]) for a, b in zip(best, worse, strict=True)]


def _gates(circuits: Sequence[Compiled]) -> int:
    return sum(is_pair_gate(s) for c in circuits for segment in c.segments for s in segment.steps)


def _error(choice: Choice) -> float:
    """The predicted squared error, with what the calibration cannot learn."""
    norms = [operator.norm or 1 for operator in choice.chosen.problem.operators]
    unlearned = choice.allocation.calibration.biases / norms
    return choice.chosen.score(choice.allocation.stds) + float(np.sum(unlearned**2))

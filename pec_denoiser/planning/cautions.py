"""What a user should know before a run's values are quoted, as far as it is known beforehand."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np

from pec_denoiser.circuits.gates import TILTS
from pec_denoiser.denoisers.sampled.runaway import runaway
from pec_denoiser.experiment.shots import MOST_TWIRLS
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.choice import FEWEST_SHOTS, Choice
from pec_denoiser.planning.forecast import Forecast

#: A bias of this share of an observable's norm is worth a warning whatever was asked for.
_LARGE_BIAS = 0.1

#: IBM calibrates its devices anew about this often.
_STALE = timedelta(hours=12)


def cautions(choices: Sequence[Choice], forecasts: Sequence[Forecast]) -> tuple[str, ...]:
    """Those of all circuits. One that differs between them in its numbers alone is given once."""
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for number, pair in enumerate(zip(choices, forecasts, strict=True)):
        for text in _cautions(*pair):
            kind = re.sub(r"'[^']*'| and \d+ more|[-+.e\d]*\d", "", text)
            kinds[kind if len(choices) > 1 else text][number] = text
    found = []
    for texts in kinds.values():
        # The last circuit of a series is as a rule the deepest.
        last, common = max(texts), list(texts.values()) == [texts[max(texts)]] * len(choices)
        more = f" (and {len(texts) - 1} more)" if len(texts) > 1 else ""
        found.append(texts[last] if common else f"Circuit {last}{more}: {texts[last]}")
    return tuple(found)


def _cautions(choice: Choice, forecast: Forecast) -> tuple[str, ...]:
    problem = choice.chosen.problem
    return (
        *problem.notes,
        *_twirling(choice, forecast),
        *_large_errors(choice.chosen, forecast),
        *runaway(choice.chosen.denoised),
        *_futility(choice),
        *_idle_options(choice.chosen),
        *problem.compiled.noise.cautions(problem.compiled),
    )


def _twirling(choice: Choice, forecast: Forecast) -> Iterator[str]:
    options, design = choice.chosen.problem.options, choice.chosen.problem.design
    compiled = choice.chosen.problem.compiled
    if compiled.twirled and compiled.device.remote and compiled.device.gates.euler == TILTS:
        yield (
            f"{compiled.device.name} turns qubits with `rx` and `ry` alone. Twirls cannot cancel "
            "an error in their angles, and the bias leaves it out. If the device has `rz`, list it "
            "in its target. Otherwise, also run a circuit whose answer you know."
        )
    if options.tolerance and compiled.twirled and forecast.circuits > MOST_TWIRLS:
        yield (
            "Hoeffding's bound counts twirls as draws, so this tolerance takes "
            f"{forecast.circuits:,} circuits. `precision` or `shots` take {MOST_TWIRLS:,} at most."
        )
    if options.twirled_gate != "auto" and not choice.chosen.problem.calibrated:
        yield "twirled_gate has no effect: the run does not calibrate. Pass calibrate=True."
    if design and design.reuse and design.calibration.age > _STALE:
        yield (
            f"The calibration is {design.calibration.age_text} old. The bias allows for the "
            "device's usual changes."
        )


def _large_errors(candidate: Candidate, forecast: Forecast) -> Iterator[str]:
    problem, options = candidate.problem, candidate.problem.options

    def named(flags: np.ndarray, sizes: np.ndarray) -> str:
        worst = int(np.argmax(np.where(flags, sizes, -1)))
        more = f" and {flags.sum() - 1} more" if flags.sum() > 1 else ""
        return f"'{problem.labels[worst]}' ({sizes[worst]:.2g}){more}"

    asked = options.tolerance or options.precision
    if asked and (flags := forecast.biases > asked).any():
        yield (
            f"The predicted bias of {named(flags, forecast.biases)} exceeds the "
            f"{'tolerance' if options.tolerance else 'precision'} of {asked:g}, and no number of "
            "shots removes it. A wider window, a deeper denoiser or a shallower circuit lowers it."
        )
    rest = np.hypot(forecast.error_budget.fit, forecast.error_budget.noise_model)
    if (flags := forecast.truncations > np.maximum(rest, forecast.stds)).any():
        yield (
            f"The truncation error of {named(flags, forecast.truncations)} dominates: the light "
            f"cone is wider than the {problem.window}-qubit window. Raise `window` or "
            "`max_strings`."
        )
    kept = np.array([1 + bias.scale_error for bias in candidate.biases])
    asked_for = options.denoiser.method if options.denoiser else options.method
    if asked_for != "none" and kept.min() < 0.75:
        yield (
            f"Only {max(kept.min(), 0):.0%} of the signal of '{problem.labels[kept.argmin()]}' is "
            "restored, so its value is drawn towards zero. More shots, a folded denoiser or a "
            "shallower circuit help."
        )
    norms = np.array([operator.norm for operator in problem.operators])
    if asked_for != "none" and (flags := forecast.biases > _LARGE_BIAS * norms).any():
        yield (
            f"The bias of {named(flags, forecast.biases)} is too large for the value to mean much: "
            "noise has destroyed part of the signal, or the fit could not follow it. Use a "
            "shallower circuit, a wider window or more shots."
        )
    if 0 < forecast.shots < FEWEST_SHOTS:
        yield f"Error bars from {forecast.shots} shots are not reliable. Use over {FEWEST_SHOTS}."
    reach = np.array([np.abs(operator.coefficients).sum() for operator in problem.operators])
    if (flags := forecast.stds > reach).any():
        yield (
            f"The standard error of {named(flags, forecast.stds)} will exceed the observable's "
            'whole range. Use more shots, max_gamma, or method="auto".'
        )


def _idle_options(candidate: Candidate) -> Iterator[str]:
    """Options that were given, but have no effect on what runs."""
    options, method = candidate.problem.options, candidate.method
    frobenius = candidate.denoiser.objective == "frobenius"
    fitted = options.denoiser is None
    regressing = method == "sampled" and not (frobenius or options.plain_table or options.max_gamma)
    heeded = {
        "depth": fitted and method == "sampled",
        "shared": fitted and method == "sampled",
        "starts": fitted and options.method in ("auto", "sampled"),
        "bond_dimension": fitted and frobenius,
        "max_bases": fitted and (options.method in ("auto", "folded") or regressing),
        "gains": options.gains == candidate.gains or options.gains == [1],
        "max_gamma": fitted or candidate.gammas.max() <= (options.max_gamma or 0) * (1 + 1e-9),
    }
    given = [
        f"{name} = {getattr(options, name)}"
        for name, used in heeded.items()
        if not used and getattr(options, name) is not None
    ]
    given += ["conserved"] * (bool(options.conserved) and not fitted)
    given += ['sampling = "independent"'] * (
        options.sampling == "independent" and method != "sampled"
    )
    if not given or not candidate.problem.varying:
        return
    if not fitted:
        why = "the denoiser was given, so nothing is fitted. Pass such options to `fit`"
    elif method == "sampled":
        why = 'bond_dimension is for objective="frobenius", and max_bases not for a plain table'
    else:
        why = f'the method is "{method}". For the paper\'s brickwall, ask for method="sampled"'
    yield f"{' and '.join(given)} {'has' if len(given) == 1 else 'have'} no effect: {why}."


def _futility(choice: Choice) -> Iterator[str]:
    """A method that the user chose may be predicted to do worse than none at all."""
    for plain in (candidate for candidate in choice.others if candidate.method == "none"):
        scores = (
            choice.chosen.score(choice.allocation.stds),
            plain.score(plain.allocation(choice.shots).stds),
        )
        if scores[0] > 1.2**2 * scores[1]:
            yield (
                f"At {choice.shots:,} shots this denoiser is predicted to give "
                f"{math.sqrt(scores[0] / scores[1]):.2g} times the error of no mitigation. "
                'method="auto" takes the lowest.'
            )

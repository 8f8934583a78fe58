"""A paragraph for a paper's methods section. Each sentence is read from what the run stored."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser import __version__
from pec_denoiser._util.long_form import Row
from pec_denoiser._util.tables import count_text, counted, small
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.runs.stored import StoredRun

_SOURCES = {
    "[paper]": "M. S. J. Tepaske and D. J. Luitz, Compressed quantum error mitigation, "
    "arXiv:2302.05457 (2023).",
    "[tem]": "Filippov et al., arXiv:2307.11740.",
}
_FOLDED = (
    "was folded into the measurement: in place of each observable we measured a fitted sum of "
    "Pauli strings, an approach related to tensor-network error mitigation [tem]"
)
_NOISE_MODELS = {
    "exact": "The noise model of the fit was the very one that was simulated.",
    "published": "The noise model was built from the device's published data, and not measured.",
    "learned": "The noise model was given by Pauli-Lindblad maps that were learned beforehand.",
}


class Methods(NamedTuple):
    """The paragraph, and the references that its [1], [2], … stand for."""

    text: str
    references: list[str]


def methods_of(run: StoredRun, estimation: Estimation, result: Row, age: str | None) -> Methods:
    """The paragraph of a run.

    Args:
        estimation: the run's, after any refit.
        age: that of a reused calibration.
    """
    version = run.versions["pec-denoiser"]
    sources = _SOURCES | {
        "[software]": f"The pec-denoiser contributors, pec-denoiser, version {version}."
    }
    text = " ".join(
        [
            *_execution(run, estimation, result),
            *_mitigation(run, estimation, version),
            *_noise(run, estimation, age),
            *_errors(estimation, result, age),
        ]
    )
    cited = sorted((key for key in sources if key in text), key=text.index)
    for number, key in enumerate(cited, 1):
        text = text.replace(key, f"[{number}]")
    return Methods(text, [sources[key] for key in cited])


def _execution(run: StoredRun, estimation: Estimation, result: Row) -> Iterator[str]:
    backend, experiment, count = run.header.backend, estimation.experiment, len(estimation.methods)
    kind, name, qubits = backend["kind"], backend["name"], counted(experiment.width, "qubit")
    subject = "The circuit was" if count == 1 else f"The {count:,} circuits were"
    if kind == "ibm":
        yield f"{subject} run on {qubits} of IBM's device {name}, from {run.header.created[:10]}."
    elif kind == "device" and name.startswith("imperfect_"):
        yield (
            f"{subject} rehearsed on {qubits} of a classically simulated device ({name}), whose "
            "noise differs from what it publishes. No quantum hardware was used."
        )
    elif kind == "device":
        yield f"{subject} run on {qubits} of the backend {name}, from {run.header.created[:10]}."
    else:
        yield f"{subject} simulated classically on {qubits}, with the noise of {name}."
    yield (
        f"In all, {counted(result['shots'], 'shot')} were taken in "
        f"{counted(result['circuits'], 'distinct circuit')}."
    )
    measuring = [s for s in experiment.settings if not experiment.group_of(s).calibrates]
    if twirls := sum(bool(setting.twirl) for setting in measuring):
        yield (
            "The layers of two-qubit gates were Pauli-twirled and the readout was symmetrised by "
            f"random bit flips, with {counted(twirls, 'random instance')} for the observables."
        )
    if estimation.calibration is not None and estimation.calibration.prior.model.fractional:
        yield "The gates were fractional ZZ rotations, twirled by the Paulis that commute with ZZ."


def _mitigation(run: StoredRun, estimation: Estimation, version: str) -> Iterator[str]:
    methods, experiment = estimation.methods, estimation.experiment
    if set(methods) == {"none"}:
        yield f"The values were estimated with pec-denoiser {version} [software], with no denoiser."
    else:
        yield (
            f"Errors were mitigated with pec-denoiser {version} [software], by a denoiser [paper] "
            "that was fitted classically to the circuit and its noise, but not to its input state."
        )
        for method in ("folded", "sampled"):
            if count := methods.count(method):
                words = _FOLDED if method == "folded" else _sampled(run, estimation)
                some = f"For {count:,} of the circuits it" if count < len(methods) else "It"
                yield f"{some} {words}."
        if count := methods.count("none"):
            yield f"No denoiser was used for {count:,} of the circuits."
    gains = sorted({gain for k in range(len(methods)) for gain in experiment.gains_of(k)})
    if len(gains) > 1:
        yield (
            f"The noise was also amplified by repeating gates, for gains of {_listed(gains)}, and "
            "the values at these gains were combined by the noise model."
        )
    if any(not np.allclose(np.abs(each.scores), 1) for each in experiment.scoring):
        yield "Readout errors were undone for each qubit."
    if version != __version__:
        yield f"The stored counts were evaluated with version {__version__}."


def _sampled(run: StoredRun, estimation: Estimation) -> str:
    """Where the sampled denoisers stood, which branches ran, and what was measured after them."""
    sampled = [k for k, method in enumerate(estimation.methods) if method == "sampled"]
    segments = len(run.denoiser_of(sampled[-1]).fitted_for.circuit)
    place = "the circuit" if segments == 1 else f"each of {segments} segments of the circuit"
    branches = (
        "whose branches were weighted with their quasiprobabilities"
        if any(estimation.experiment.scoring[k].etas[:, 1].any() for k in sampled)
        else "of which only the unitary branches ran"
    )
    readings = (reading for reading in estimation.readings if reading.circuit in sampled)
    regressed = any(len(reading.measured[0]) > len(reading.wanted) for reading in readings)
    measured = "; in place of each observable we measured a fitted sum of Pauli strings"
    return f"was a shallow layer of channels after {place}, {branches}{measured * regressed}"


def _listed(numbers: Sequence[float]) -> str:
    *others, last = (f"{number:.3g}" for number in numbers)
    return f"{', '.join(others)} and {last}"


def _noise(run: StoredRun, estimation: Estimation, age: str | None) -> Iterator[str]:
    experiment, calibration = estimation.experiment, estimation.calibration
    if calibration is None:
        if "denoiser" in run.header.unstored_options:
            yield "The denoiser was taken from an earlier fit, and the noise was not measured."
        elif set(estimation.methods) != {"none"} and estimation.noise in _NOISE_MODELS:
            yield _NOISE_MODELS[estimation.noise]
        return
    layers = counted(len(calibration.prior.model.layers), "distinct layer")
    model = f"A Pauli-Lindblad model of {layers} and of the readout was learned"
    if age is not None:
        yield f"{model} from {counted(calibration.shots, 'further shot')}, {age} before the run."
        return
    shots = sum(s.shots for s in experiment.settings if experiment.group_of(s).calibrates)
    yield f"{model} from {count_text(shots)} of the shots, which were shuffled in with the rest."


def _errors(estimation: Estimation, result: Row, age: str | None) -> Iterator[str]:
    rows = result["observables"]
    parts = ["shots"] + ["twirls"] * estimation.experiment.twirled
    if estimation.calibration is not None and age is None:
        parts.append("calibration")
    sources = " and the ".join(filter(None, [", the ".join(parts[:-1]), parts[-1]]))
    std, bias = (small(max(row[key] for row in rows)) for key in ("std", "bias"))
    most = "at most " * (len(rows) > 1)
    yield f"The statistical error, one standard error from the {sources}, is {most}{std}."
    yield (
        f"The remaining systematic error is estimated from the noise model as {most}{bias}; this "
        "is a typical size, not a bound."
    )

"""Whole calls on chips that differ from what they publish: the error, and whether it is stated.

Every ⟨Z⟩ of the two six-qubit circuits of `devices`, at 1,000,000 shots with the calibration
included. Each run is on another chip of `pec_denoiser.imperfect`.
"""

from __future__ import annotations

import copy
import tempfile
import time
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.common import OURS, Row, Tables, every_z, ideal_z, rms, side_by_side
from benchmarks.comparison import scoring
from benchmarks.comparison.tasks import device_for
from benchmarks.devices import MODELS, circuit_for
from benchmarks.headline import DEFAULT, SAMPLED
from pec_denoiser import Result, mitigate
from pec_denoiser._util.cache import forget

CHIPS: dict[str, dict[str, float]] = {
    "usual": {},
    "drifting": {"drift": 0.3},
    "severity 3": {"severity": 3},
}
#: The kind of chip, the method, and the number of chips.
CASES = (
    ("usual", DEFAULT, 8),
    ("drifting", DEFAULT, 4),
    ("severity 3", DEFAULT, 4),
    ("usual", SAMPLED, 4),
)


class Outcome(NamedTuple):
    """One run. The arrays have an entry for each ⟨Z⟩."""

    raw: np.ndarray
    errors: np.ndarray
    stated: np.ndarray
    circuits: int
    seconds: float


def on_chip(kind: str, method: str, model: str, seed: int) -> Outcome:
    circuit, chip, simulated = circuit_for(model), device_for(6, seed, **CHIPS[kind]), []
    simulate = type(chip).run

    def timed_run(*given: Any, **options: Any) -> Any:
        before = time.process_time()
        job = simulate(*given, **options)
        simulated.append(time.process_time() - before)
        return job

    def call(**options: Any) -> Result:
        with tempfile.TemporaryDirectory() as folder:
            given = circuit, every_z(6), copy.copy(chip)
            return mitigate(
                *given, shots=10**6, seed=seed, directory=folder, confirm=True, **options
            )

    ideal, raw = ideal_z(circuit, range(6)), call(method="none")
    forget()
    with patch.object(type(chip), "run", timed_run):
        start, result = time.process_time(), call(**OURS[method])
        seconds = time.process_time() - start - sum(simulated)
    stated = np.hypot(result.stds, result.biases)
    return Outcome(raw.values - ideal, result.values - ideal, stated, result.circuits, seconds)


def summary(outcomes: list[Outcome]) -> Row:
    """The chips are resampled for the uncertainties, since errors on one chip are correlated."""
    raw, errors, stated, circuits, seconds = map(np.array, zip(*outcomes, strict=True))
    return {
        "runs": len(outcomes),
        "raw error": scoring.rms([rms(each) for each in raw]),
        "error": scoring.rms([rms(each) for each in errors]),
        "stated ÷ real": rms(stated) / rms(errors),
        "covered (%)": 100 * np.mean(np.abs(errors) <= 2 * stated),
        "circuits": int(circuits.max()),
        "our CPU (s)": float(np.median(seconds)),
    }


def run(quick: bool) -> Tables:
    cases, models = ([("drifting", DEFAULT, 2)], MODELS[:1]) if quick else (CASES, MODELS)
    cells = [(kind, method, model, count) for kind, method, count in cases for model in models]
    jobs = (partial(on_chip, *cell, seed) for *cell, count in cells for seed in range(count))
    found, rows, defaults = iter(side_by_side(jobs)), [], []
    for kind, method, model, count in cells:
        outcomes = [next(found) for _ in range(count)]
        rows.append({"chips": kind, "method": method, "circuit": model} | summary(outcomes))
        defaults += outcomes if method == DEFAULT else []
    return {"chips": [*rows, {"chips": "all", "method": DEFAULT} | summary(defaults)]}

"""Choosing a method's setting on pilot cases, and measuring its error on the others."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.comparison.tasks import Case

_RESAMPLES = 2000


class Effort(NamedTuple):
    """How much work a comparison does.

    Attributes:
        cases: the runs that an error is measured on.
        pilots: the runs of each round of `select`.
        stride: the peers try every `stride`-th of their settings that need preparing.
        error_terms: PNA's `max_err_terms`.
        pna_work: PNA's `max_obs_terms` times the circuit's noise generators, which sets its time.
        chips: on imperfect devices, the runs that an error is measured on, each on its own chip.
        circuits: the most that such a run may use.
    """

    cases: int
    pilots: tuple[int, ...]
    stride: int
    error_terms: int
    pna_work: int
    shots: int = 100_000
    chips: int = 12
    circuits: int = 1000


class Estimate(NamedTuple):
    value: float
    shots: int


class Candidate(NamedTuple):
    """A method with one setting, and the processor time that preparing it took."""

    setting: str
    seconds: float
    run: Callable[[Case], Estimate]


def processor_time() -> float:
    """Seconds used by this process and by the children that it has waited for."""
    return sum(os.times()[:4])


def errors_of(candidate: Candidate, cases: Sequence[Case]) -> tuple[np.ndarray, int]:
    """The error in each case, and the most shots that any case took."""
    found = [candidate.run(case) for case in cases]
    errors = [estimate.value - case.ideal for estimate, case in zip(found, cases, strict=True)]
    return np.array(errors), max(estimate.shots for estimate in found)


def select(
    candidates: Sequence[Candidate], pilots: Sequence[Case], rounds: Sequence[int]
) -> Candidate:
    """The candidate with the least error on the pilots. A quarter, or three, survive each round."""
    totals, start = dict.fromkeys(candidates, 0.0), 0
    for size in rounds:
        if len(totals) == 1:
            break
        for candidate in totals:
            errors, _ = errors_of(candidate, pilots[start : start + size])
            totals[candidate] += float(np.sum(np.where(np.isnan(errors), np.inf, errors) ** 2))
        ranked = sorted(totals.items(), key=lambda item: item[1])
        totals, start = dict(ranked[: max(3, math.ceil(len(ranked) / 4))]), start + size
    return next(iter(totals))


def _resampled(errors: Sequence[float]) -> np.ndarray:
    """Bootstrap copies of the root mean square. Lists of one length are resampled alike."""
    picks = np.random.default_rng(0).integers(len(errors), size=(_RESAMPLES, len(errors)))
    return np.sqrt(np.mean(np.square(errors)[picks], axis=1))


def rms(errors: Sequence[float]) -> tuple[float, float]:
    """The root mean square and its standard error."""
    return float(np.sqrt(np.mean(np.square(errors)))), float(_resampled(errors).std())


def ratio(errors: Sequence[float], others: Sequence[float]) -> tuple[float, float]:
    """The ratio of two root-mean-square errors on the same cases, and its standard error."""
    spread = float(np.std(_resampled(errors) / _resampled(others)))
    return rms(errors)[0] / rms(others)[0], spread


def badness(errors: Sequence[float]) -> float:
    """The mean square, for ranking. A method that failed in any run comes last."""
    return float(np.nan_to_num(np.mean(np.square(errors)), nan=np.inf, posinf=np.inf))


def scored(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """One task's table: each method's error, and ours divided by the best peer's."""
    peers = (row for row in rows if row["side"] == "peer")
    best = min(peers, key=lambda row: badness(row["errors"]))

    def against_best(row: dict[str, Any]) -> Any:
        if row["side"] == "ours":
            return ratio(row["errors"], best["errors"])
        return "best peer" if row is best else ""

    return [
        {
            "method": row["method"],
            "error": rms(row["errors"]),
            "÷ best peer": against_best(row),
            "CPU (s)": f"{row['seconds']:.1f}",
            "settings tried": row["settings_tried"],
            "setting": row["setting"],
        }
        for row in rows
    ]

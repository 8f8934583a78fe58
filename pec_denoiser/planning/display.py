"""A plan as text and as HTML, from its `to_dict`."""

import math
from collections.abc import Mapping
from typing import Any

from pec_denoiser._util.long_form import by_circuit, is_series, point_texts
from pec_denoiser._util.tables import (
    Grid,
    Page,
    as_html,
    as_text,
    count_text,
    counted,
    factor,
    printable,
    small,
    warned,
)

_FIGURES = ("expected error", "std", "bias", "γ")
_POSTPONED = (
    "The sampled denoiser is slow to fit on so many qubits, and is left out. "
    'Plan.forecasts and --json include it, and method="sampled" plans it.'
)


def methods_grid(plan: Mapping[str, Any]) -> Grid:
    """A row for each method of a plan, with its worst figures over the observables."""
    rows = [
        [
            method["description"] + (" (chosen)" if method is plan else ""),
            small(max(map(_expected_error, method["observables"]))),
            *(small(_worst(method, key)) for key in ("std", "bias")),
            factor(_worst(method, "gamma")),
            count_text(method["circuits"]),
        ]
        for method in (plan, *plan["alternatives"])
    ]
    return Grid(["method", *_FIGURES, "circuits"], rows)


def _worst(method: Mapping[str, Any], key: str) -> float:
    return max(row[key] for row in method["observables"])


def _expected_error(row: Mapping[str, Any]) -> float:
    return math.hypot(row["std"], row["bias"])


def device_lines(plan: Mapping[str, Any]) -> list[str]:
    """What a plan costs on a device; nothing for a simulator that is not a copy of one."""
    device = plan.get("device")
    if not device:
        return []
    if device["qpu_seconds"] is None:
        return [f"On the device this is {counted(device['jobs'], 'job')}."]
    jobs, cap = counted(device["jobs"], "job"), device["max_qpu_seconds"]
    if device.get("rehearsal"):
        start = f"The rehearsal is {jobs}. The real device would take"
    elif device["remote"]:
        start = f"On the device this is {jobs} and"
    else:
        start = f"On the real device this would be {jobs} and"
    allowed = f", of {cap:g} s allowed" if cap else ""
    return [f"{start} about {count_text(device['qpu_seconds'])} s of QPU time{allowed}."]


def calibration_lines(plan: Mapping[str, Any]) -> list[str]:
    if not (found := plan.get("calibration")):
        return []
    if found["age"]:
        return [f"The noise is that of a calibration which is {found['age']} old."]
    return [
        f"Of these, {counted(found['shots'], 'shot')} ({found['shots'] / plan['shots']:.0%}) in "
        f"{counted(found['circuits'], 'circuit')} measure the noise of "
        f"{counted(found['layers'], 'layer')} and of the readout."
    ]


def _figures(row: Mapping[str, Any]) -> list[str]:
    return [*map(small, (_expected_error(row), row["std"], row["bias"])), factor(row["gamma"])]


def _observables_grid(plan: Mapping[str, Any]) -> Grid:
    rows = [[printable(row["label"]), *_figures(row)] for row in plan["observables"]]
    return Grid(["observable", *_FIGURES], rows)


def _circuits_grid(plan: Mapping[str, Any]) -> Grid:
    """A row for each circuit of a series, with its observable of the largest error."""
    axis, points = point_texts(plan)
    worst = [max(rows, key=_expected_error) for rows in by_circuit(plan)]
    rows = [
        [point, count_text(shots), printable(row["label"], 24), *_figures(row)]
        for point, shots, row in zip(points, plan["circuit_shots"], worst, strict=True)
    ]
    return Grid([axis, "shots", "worst observable", *_FIGURES], rows)


def _plan_page(plan: Mapping[str, Any]) -> Page:
    """First what the run is expected to give and cost, then the worst case, then other methods."""
    observables = plan["observables"]
    several, error = len(observables) > 1, small(max(map(_expected_error, observables)))
    return [
        f"Expected error: {'up to ' * several}{error}, std and bias together, from "
        f"{counted(plan['shots'], 'shot')} on {printable(plan['backend'])}.",
        *calibration_lines(plan),
        *device_lines(plan),
        f"Method: {plan['description']}, in {counted(plan['circuits'], 'circuit')}.",
        _circuits_grid(plan) if is_series(plan) else _observables_grid(plan),
        f"Worst case, by Hoeffding's bound: with {100 * plan['confidence']:.10g}% confidence, no "
        f"statistical error exceeds {plan['tolerance']:.3g}.",
        f"The methods at equal shots{', each at its worst observable' if several else ''}:",
        methods_grid(plan),
        *(f"Not available, {name}: {why}" for name, why in plan["unavailable"].items()),
        *([_POSTPONED] if plan.get("postponed") else []),
    ]


def plan_text(plan: Mapping[str, Any], *, warnings: bool = True) -> str:
    return as_text(warned(_plan_page(plan), plan, warnings))


def plan_html(plan: Mapping[str, Any]) -> str:
    return as_html(warned(_plan_page(plan), plan))

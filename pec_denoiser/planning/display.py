"""A plan as text and as HTML, from its `to_dict`."""

import math
from collections.abc import Mapping
from typing import Any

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

_POSTPONED = (
    "The sampled denoiser is slow to fit on so many qubits, and is left out. "
    'Plan.forecasts and --json include it, and method="sampled" plans it.'
)


def methods_grid(plan: Mapping[str, Any]) -> Grid:
    """A row for each method of a plan, with its worst figures over the observables."""
    rows = []
    for method in (plan, *plan["alternatives"]):
        worst = {
            key: max(row[key] for row in method["observables"])
            for key in ("gamma", "std", "bias", "guaranteed_shots")
        }
        total = max(math.hypot(row["std"], row["bias"]) for row in method["observables"])
        rows.append(
            [
                method["description"] + (" (chosen)" if method is plan else ""),
                factor(worst["gamma"]),
                *map(small, (worst["std"], worst["bias"], total)),
                count_text(worst["guaranteed_shots"]),
                count_text(method["circuits"]),
            ]
        )
    return Grid(["method", "γ", "std", "bias", "total error", "guaranteed shots", "circuits"], rows)


def device_lines(plan: Mapping[str, Any]) -> list[str]:
    """What a plan costs on a device; nothing for a simulator that is not a copy of one."""
    device = plan.get("device")
    if not device:
        return []
    if device["qpu_seconds"] is None:
        return [f"On the device this is {counted(device['jobs'], 'job')}."]
    cap = device["max_qpu_seconds"]
    return [
        ("On the device this is " if device["remote"] else "On the real device this would be ")
        + f"{counted(device['jobs'], 'job')} and about "
        f"{count_text(device['qpu_seconds'])} s of QPU time"
        + (f", of {cap:g} s allowed." if cap else ".")
    ]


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


def _plan_page(plan: Mapping[str, Any]) -> Page:
    rows = [
        [
            printable(row["label"]),
            factor(row["gamma"]),
            *(small(row[key]) for key in ("std", "bias")),
            *(count_text(row[key]) for key in ("guaranteed_shots", "expected_shots")),
        ]
        for row in plan["observables"]
    ]
    several = len(rows) > 1
    return [
        f"Method: {plan['description']}. {counted(plan['shots'], 'shot')} in "
        f"{counted(plan['circuits'], 'circuit')} on {printable(plan['backend'])}.",
        *calibration_lines(plan),
        *device_lines(plan),
        f"With {100 * plan['confidence']:.10g}% confidence, "
        f"{'every' if several else 'the'} statistical error stays within {plan['tolerance']:.3g}.",
        Grid(["observable", "γ", "std", "bias", "guaranteed shots", "expected shots"], rows),
        "Guaranteed shots reach that tolerance by Hoeffding's bound, expected shots by the "
        "variance.",
        f"The methods at equal shots{', each at its worst observable' if several else ''}:",
        methods_grid(plan),
        *(f"Not available, {name}: {why}" for name, why in plan["unavailable"].items()),
        *([_POSTPONED] if plan.get("postponed") else []),
    ]


def plan_text(plan: Mapping[str, Any], *, warnings: bool = True) -> str:
    return as_text(warned(_plan_page(plan), plan, warnings))


def plan_html(plan: Mapping[str, Any]) -> str:
    return as_html(warned(_plan_page(plan), plan))

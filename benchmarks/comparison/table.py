"""The results as Markdown."""

from __future__ import annotations

import math
from typing import Any

from benchmarks.comparison.scoring import ratio, rms

_HEADER = (
    "| task | method | RMS error | ÷ best peer | ÷ PNA limit | shots | set-up (s) | setting |",
    "|---|---|--:|--:|--:|--:|--:|---|",
)
_RIVALS = ("peer", "limit")


def scored(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One task's rows with their errors summed up, and ours divided by the best of each rival."""
    best = {
        side: min((r for r in rows if r["side"] == side), key=lambda row: rms(row["errors"])[0])
        for side in _RIVALS
        if any(row["side"] == side for row in rows)
    }
    found = []
    for row in rows:
        error, spread = rms(row["errors"])
        rivals = best if row["side"] == "ours" else {}
        ratios = {side: ratio(row["errors"], rival["errors"]) for side, rival in rivals.items()}
        scores = {"rms": error, "rms_std": spread, "ratios": ratios}
        found.append(row | scores | {"best_peer": row is best["peer"]})
    return found


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    digits = max(0, 1 - math.floor(math.log10(error))) if 0 < error < math.inf else 4
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def markdown(tasks: dict[str, dict[str, Any]]) -> str:
    lines = list(_HEADER)
    for name, task in tasks.items():
        for row in task["rows"]:
            against = {side: _with_error(*pair) for side, pair in row["ratios"].items()}
            cells = (
                name,
                row["method"],
                _with_error(row["rms"], row["rms_std"]),
                against.get("peer", "best peer" if row["best_peer"] else ""),
                against.get("limit", ""),
                f"{row['shots']:,}",
                f"{row['seconds']:.1f}",
                row["setting"],
            )
            lines.append(f"| {' | '.join(cells)} |")
    notes = [
        f"- {name}: {task['description']}; {len(task['rows'][0]['errors'])} " + task["runs"]
        for name, task in tasks.items()
    ]
    legend = (
        "± is one standard error, by bootstrap. A ratio above 1 is a loss. Set-up is the processor "
        "time spent once for a task: our fit, or a peer's preparation of the setting shown. On an "
        "imperfect device it is that of a whole run, the simulation included."
    )
    return "\n".join([*lines, "", legend, "", *notes])

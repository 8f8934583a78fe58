"""The README's table: a few rows of `compare`, `overflow` and `hardware`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from benchmarks.markdown import digits, table
from benchmarks.records import Record

#: The names of our rows, in every part that has more than one of them.
DEFAULT, SAMPLED, PLAIN = "default", "sampled, fitted operators", "sampled, plain table"
#: A winner is ahead by more than this many standard errors.
_CLEAR = 2

_IMPERFECT = {
    "imperfect-heisenberg": "Imperfect device: Heisenberg chain from the Néel state",
    "imperfect-ising": "Imperfect device: kicked Ising chain",
}
_RECORDED = {"3b": "weight 10, 5 steps", "3c": "weight 17, 5 steps", "4b": "⟨Z₆₂⟩, 20 steps"}
_EXACT = {
    "heisenberg-neel": "Exact noise: Heisenberg ring from the Néel state",
    "energy": "Exact noise: variational energy",
    "kicked-ising": "Exact noise: kicked Ising ring",
    "ghz": "Exact noise: GHZ parity",
    "damping": "Exact noise: amplitude damping",
}
_LEGEND = """\
Root-mean-square errors. Bold marks the winner between the best peer and our default call, where it
is ahead by over two standard errors. On the imperfect devices, which are simulated, every method
pays for its calibration. "Converged PNA" is PNA without truncation, computed on our engine. The
plain table is the paper's denoiser. "Fitted operators" also fits what is measured after it, which
then does the work, as in the folded one.
[Every row, with its uncertainty](docs/results.md)."""


def verdict(ratio: Sequence[float]) -> str:
    """Whether we win, tie or lose, from our error over the peer's and its standard error."""
    value, error = ratio
    if abs(math.log(value)) <= _CLEAR * error / value:
        return "tie"
    return "win" if value < 1 else "lose"


def _row(
    task: str,
    raw: float,
    peer: tuple[float, str],
    ours: float,
    ratio: Sequence[float],
    sampled: Sequence[float | None] = (None, None),
) -> dict[str, str]:
    outcome = verdict(ratio)

    def marked(error: float, bold: bool) -> str:
        return f"**{digits(error, 2)}**" if bold else digits(error, 2)

    return {
        "Task": task,
        "No mitigation": digits(raw, 2),
        "Best peer": f"{marked(peer[0], outcome == 'lose')} ({peer[1]})",
        "Ours: default (folded)": marked(ours, outcome == "win"),
        f"Ours: {SAMPLED}": digits(sampled[0], 2),
        f"Ours: {PLAIN}": digits(sampled[1], 2),
    }


def _compared(task: str, record: Record) -> dict[str, str]:
    rows = {row["method"]: row for row in record["tables"]["methods"]}
    errors = {method: row["error"][0] for method, row in rows.items()}
    (peer,) = (method for method, row in rows.items() if row["÷ best peer"] == "best peer")
    raw, ours = errors["no mitigation"], rows[f"ours, {DEFAULT}"]
    if not ours["setting"].startswith("folded"):
        task += f" (the default call ran: {ours['setting']})"
    sampled = [errors[f"ours, {name}"] for name in (SAMPLED, PLAIN)]
    return _row(task, raw, (errors[peer], peer), ours["error"][0], ours["÷ best peer"], sampled)


def _overflowing(rows: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    *tasks, mean = rows
    outcomes = [verdict(row["ours ÷ ZNE"]) for row in tasks]
    tally = ", ".join(f"{word} {outcomes.count(word)}" for word in ("win", "tie", "lose"))
    task = f"Wider than the window, exact noise: geometric mean of {len(tasks)} (we {tally})"
    peer = mean["best ZNE"][0], "ZNE"
    return _row(task, mean["raw"], peer, mean["ours"][0], mean["ours ÷ ZNE"])


def _recorded(row: Mapping[str, Any]) -> dict[str, str]:
    task = f"Recorded 127-qubit data: {_RECORDED[row['figure']]}"
    peer = row["published"], "published ZNE"
    return _row(task, row["raw"], peer, row["ours"], row["ours ÷ published"])


def headline(records: Mapping[str, Record]) -> str:
    figures = records["hardware"]["tables"]["figures"]
    rows = [
        *(_compared(task, records[f"compare-{name}"]) for name, task in _IMPERFECT.items()),
        _overflowing(records["overflow"]["tables"]["default"]),
        *(_recorded(row) for row in figures if row["figure"] in _RECORDED),
        *(_compared(task, records[f"compare-{name}"]) for name, task in _EXACT.items()),
    ]
    used = ["hardware", "overflow", *(f"compare-{name}" for name in _IMPERFECT | _EXACT)]
    quick = any(records[name]["quick"] for name in used)
    warning = ["**These figures are from a quick run. Do not quote them.**"] * quick
    return "\n\n".join([*warning, table(rows), _LEGEND])

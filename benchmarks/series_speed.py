"""The classical time and the memory of a series, against the `Estimator` of version 0.2.0.

That version is taken from the repository's history. Every call has a process of its own, on one
thread. The Estimator runs first, since it spends fewer shots than it is given: its circuits share
a calibration. The list then gets exactly those.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.common import ONE_THREAD, Row, Tables, gibibytes
from benchmarks.records import ROOT, release

PEER = "dbb733b"
DEVICE, SIMULATOR = "imperfect fake_fez", "depolarizing"


def measured(folder: Path, *task: Any) -> Row:
    """What `series_call.measured` gives for the version in `folder`."""
    script = Path(__file__).with_name("series_call.py")
    command = [sys.executable, "-P", "-W", "ignore", str(script), json.dumps(task)]
    settings = os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=settings, stdout=subprocess.PIPE, check=True)
    return dict(json.loads(done.stdout))


def against_estimator(peer: Path, steps: int, wanted: str, shots: int) -> Row:
    task = "XXZ", 6, steps, wanted, DEVICE
    theirs = measured(peer, "Estimator", *task, shots)
    ours = measured(ROOT, "list", *task, theirs["shots"])
    return {
        "observables": wanted,
        "shots": ours["shots"],
        "time (s)": ours["seconds"],
        "0.2.0's (s)": theirs["seconds"],
        "ours over 0.2.0": ours["seconds"] / theirs["seconds"],
        "error": ours["error"],
        "0.2.0's error": theirs["error"],
        "stated": ours["stated"],
        "0.2.0's stated": theirs["stated"],
    }


def large(count: int, model: str, width: int, wanted: str, noise: str) -> Row:
    found = measured(ROOT, "list", model, width, count, wanted, noise, 20_000 * count)
    return {
        "circuits": f"{count} × {model} on {width} qubits",
        "observables": wanted,
        "noise": noise,
        "time (s)": found["seconds"],
        "peak (GiB)": gibibytes(found["peak"]),
    }


def run(quick: bool) -> Tables:
    budgets = [("Z, ZZ", 140_000), ("Z, XX, YY, ZZ", 1_100_000)]
    with release(PEER) as peer:
        times = [
            against_estimator(peer, 2 if quick else 8, *each)
            for each in budgets[: 1 if quick else None]
        ]
    sizes = [("XXZ", 5, "100 Paulis", DEVICE), ("Clifford", 100, "Z", SIMULATOR)]
    return {"times": times, "memory": [large(2 if quick else 50, *each) for each in sizes]}

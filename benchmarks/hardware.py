"""Published values from a 127-qubit device at three gains, through `Plan.estimate_from`.

eagle-127.json holds the data, with their credit and licence. Nothing here runs on a device.
"""

from __future__ import annotations

import json
import math
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.common import Row, Tables, geometric_mean_of_pairs, rms, side_by_side
from benchmarks.comparison.scoring import ratio
from pec_denoiser import depolarizing, plan

DATA = json.loads(Path(__file__).with_name("eagle-127.json").read_text("utf-8"))
#: The one uncertainty that is claimed for the depolarizing model, in all figures.
MODEL_ERROR = 0.1


def kicked_ising(steps: int, angle: float) -> QuantumCircuit:
    circuit = QuantumCircuit(127)
    for _ in range(steps):
        circuit.rx(angle, circuit.qubits)
        for layer in DATA["layers"]:
            for bond in layer:
                circuit.rzz(-np.pi / 2, *bond)
    return circuit


def error_rate(figure: dict[str, Any]) -> float:
    """The p that gives the Clifford point's value: (1 − 16p/15)ⁿ, if the Pauli meets n gates."""
    point, trial = figure["clifford"], 0.01
    circuit = kicked_ising(figure["steps"], point["theta"])
    made = plan(
        circuit, figure["observable"], depolarizing(trial), gains=[1], terms="own", shots=10**9
    )
    (factor,) = made.estimate_from(lambda paulis, gain: ([1.0], [0.0])).values
    gates = round(-math.log(factor) / math.log1p(-16 * trial / 15))
    return 15 / 16 * (1 - abs(point["values"][0]) ** (1 / gates))


def mitigated(figure: dict[str, Any], point: dict[str, Any], p: float) -> Row:
    circuit, gains = kicked_ising(figure["steps"], point["theta"]), figure["gains"]
    start = time.process_time()
    options: dict[str, Any] = {"gains": gains, "terms": "own", "model_error": MODEL_ERROR}
    made = plan(circuit, figure["observable"], depolarizing(p), **options)
    seconds = time.process_time() - start
    result = made.estimate_from(
        lambda paulis, gain: (point["values"][gains.index(gain)], point["stds"][gains.index(gain)])
    )
    return {
        "θ": f"{point['theta']:g}",
        "reference": point["reference"],
        "raw": point["values"][0],
        "published": point["published"],
        "ours": float(result.values[0]),
        "stated error": math.hypot(result.stds[0], result.biases[0]),
        "plan (CPU s)": seconds,
    }


def scored(name: str, quick: bool) -> Row:
    figure = DATA["figures"][name]
    p = error_rate(figure)
    chosen = [figure["points"][0], figure["points"][-1]] if quick else figure["points"]
    points = [mitigated(figure, point, p) for point in chosen]
    errors = {
        key: np.array([point[key] - point["reference"] for point in points])
        for key in ("raw", "published", "ours")
    }
    covered = np.abs(errors["ours"]) <= [2 * point["stated error"] for point in points]
    return {
        "figure": name,
        "p": p,
        **{key: rms(each) for key, each in errors.items()},
        "ours ÷ published": ratio(errors["ours"].tolist(), errors["published"].tolist()),
        "points": len(points),
        "covered": int(covered.sum()),
        "slowest plan (CPU s)": max(point["plan (CPU s)"] for point in points),
        "angles": points,
    }


def run(quick: bool) -> Tables:
    # The last figures take longest, so they start first.
    jobs = (partial(scored, name, quick) for name in reversed(DATA["figures"]))
    figures = side_by_side(jobs, peaks=True)[::-1]
    points = [{"figure": row["figure"]} | point for row in figures for point in row.pop("angles")]
    summary = {
        "figure": "all",
        "ours ÷ published": geometric_mean_of_pairs([row["ours ÷ published"] for row in figures]),
        **{key: sum(row[key] for row in figures) for key in ("points", "covered")},
    }
    return {"figures": [*figures, summary], "points": points}

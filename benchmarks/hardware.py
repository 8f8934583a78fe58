"""Published values from a 127-qubit device at three gains, through `Plan.estimate_from`.

eagle-127.json holds the data, with their credit and licence. Nothing here runs on a device.
"""

from __future__ import annotations

import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.common import Row, alone, rms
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
        "θ": point["theta"],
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
    points = [mitigated(figure, point, p) for point in figure["points"][-2 if quick else 0 :]]
    errors = {
        key: np.array([point[key] - point["reference"] for point in points])
        for key in ("raw", "published", "ours")
    }
    covered = np.abs(errors["ours"]) <= [2 * point["stated error"] for point in points]
    return {
        "figure": name,
        "p": p,
        **{key: rms(each) for key, each in errors.items()},
        "ours / published": rms(errors["ours"]) / rms(errors["published"]),
        "covered": f"{covered.sum()} of {len(points)}",
        "slowest plan (CPU s)": max(point["plan (CPU s)"] for point in points),
        "points": points,
    }


def run(quick: bool) -> list[Row]:
    figures = [alone(scored, name, quick) for name in list(DATA["figures"])[: 1 if quick else None]]
    points = [{"figure": row["figure"]} | point for row in figures for point in row.pop("points")]
    return [*figures, *points]

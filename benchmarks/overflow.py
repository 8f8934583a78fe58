"""Twelve-qubit circuits that overflow the window, against the best zero-noise extrapolation.

Noisy values are exact, from the dense engine. Shot noise is Gaussian, with the variance of random
bits for all methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import CZGate, RZZGate, UnitaryGate
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

from benchmarks.common import (
    Row,
    Tables,
    geometric_mean,
    geometric_mean_of_pairs,
    rms,
    side_by_side,
)
from benchmarks.comparison import scoring
from pec_denoiser import depolarizing
from pec_denoiser.circuits.colouring import edge_colours
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.blocks import ideal_channels, noisy_channels
from pec_denoiser.operators.channels import Channel, adjoint
from pec_denoiser.operators.paulis import PauliSum, Z, indices_of, overlap
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan, make_plan

WIDTH, SHOTS, NOISE = 12, 10**6, depolarizing(0.01)
#: How often the shot noise is drawn for each input: enough for ratios that are good to 3%.
DRAWS, ZNE_DRAWS = 100, 1000
ENGINES: dict[str, dict[str, Any]] = {"default": {}, "starved": {"window": 6, "max_strings": 300}}
#: Zero, Néel, a domain wall, and nine random bit strings.
INPUTS = np.array(
    [[0] * 12, [0, 1] * 6, [1] * 6 + [0] * 6, *np.random.default_rng(0).integers(0, 2, (9, WIDTH))]
)


def kicked(bonds: Sequence[tuple[int, int]], steps: int, kick: float, gate: Gate) -> QuantumCircuit:
    circuit = QuantumCircuit(WIDTH)
    for _ in range(steps):
        circuit.rx(kick, circuit.qubits)
        for layer in edge_colours(bonds, WIDTH):
            for index in layer:
                circuit.append(gate, bonds[index])
    return circuit


def xxz_ring(time: float = 1.5, steps: int = 12, anisotropy: float = 1.5) -> QuantumCircuit:
    circuit = QuantumCircuit(WIDTH)
    bond = SparsePauliOp(["XX", "YY", "ZZ"], [1, 1, anisotropy]).to_matrix()
    for layer in range(2 * steps + 1):
        gate = UnitaryGate(expm(-1j * bond * time / steps / (2 if layer in (0, 2 * steps) else 1)))
        for qubit in range(layer % 2, WIDTH, 2):
            circuit.append(gate, [qubit, (qubit + 1) % WIDTH])
    return circuit


_GRID = [(q, q + 1) for q in range(12) if q % 4 < 3] + [(q, q + 4) for q in range(8)]
_LADDER = [(q, q + 2) for q in range(10)] + [(q, q + 1) for q in range(0, 12, 2)]
_TAILED_RING = [(q, (q + 1) % 8) for q in range(8)] + [(1, 8), (8, 9), (5, 10), (10, 11)]
TASKS: dict[str, tuple[Callable[[], QuantumCircuit], str]] = {
    "grid": (lambda: kicked(_GRID, 8, 0.7, RZZGate(0.5)), "Z5"),
    "XXZ ring": (xxz_ring, "Z6"),
    "ladder": (lambda: kicked(_LADDER, 10, 0.5, CZGate()), "Z5"),
    "ring with tails": (lambda: kicked(_TAILED_RING, 14, 0.65, RZZGate(-np.pi / 2)), "Z1"),
}


def exact(channels: list[Channel], operator: PauliSum) -> np.ndarray:
    """An operator's value after the channels, from each input."""
    vector = operator.vector(range(WIDTH), np.float32)
    image = Propagator(adjoint(channels), WIDTH, np.float32).apply(vector, overwrite=True)
    strings = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
    return np.asarray((1 - 2 * (INPUTS @ strings.T % 2)) @ image[indices_of(Z * strings)])


def extrapolations(
    noisy: Callable[[float], np.ndarray], rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Each usual extrapolation by name, with its values for each draw and input."""
    for gains in map(np.array, ((1, 3), (1, 5), (1, 3, 5))):
        means = np.array([np.tile(noisy(gain), ZNE_DRAWS) for gain in gains.tolist()])
        data, at = rng.normal(means, np.sqrt(len(gains) / SHOTS)), ", ".join(map(str, gains))
        for degree, name in enumerate(("linear", "quadratic")[: len(gains) - 1], 1):
            yield f"{name} at {at}", np.polyfit(gains, data, degree)[-1].reshape(ZNE_DRAWS, -1)
        # Least squares for a·exp(−κ·gain), with κ from a fine grid.
        curves = np.exp(-np.outer(np.linspace(0, 1.5, 1500), gains))
        squares = np.sum(curves**2, axis=1, keepdims=True)
        sizes = curves @ data / squares
        best = np.argmax(sizes**2 * squares, axis=0)
        yield f"exponential at {at}", sizes[best, np.arange(len(best))].reshape(ZNE_DRAWS, -1)


def ours(
    made: Plan, noisy: Callable[[float], np.ndarray], draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their stated errors, for each draw and input."""
    (reading,), experiment = made.estimation.readings, made.estimation.experiment
    means, stds = [], []
    for gain, operator in zip(made.gains, reading.measured, strict=True):
        if len(operator) == 1 and (factor := overlap(operator, reading.wanted)):
            means.append(factor * noisy(gain) + operator.constant)
        else:
            blocks = made.problem.compiled.amplified(gain).blocks()
            means.append(exact(noisy_channels(blocks), operator))
        weights = Weights(experiment, [operator], raw=False, gain=gain)
        shots = experiment.stratum_shots()[weights.strata]
        stds.append(np.sqrt(np.sum(weights.variances()[:, 0] / shots)))
    # One plan serves all inputs, so the bias on its own input is left out of the stated error.
    reading = replace(reading, bias=replace(reading.bias, on_input=0.0))
    data = rng.normal(np.transpose(means), stds, (draws, len(INPUTS), len(stds)))
    found = [[reading.value(y, np.array(stds)) for y in draw] for draw in data]
    values = [[each.value for each in draw] for draw in found]
    stated = [[np.linalg.norm([*each.errors.values()]) for each in draw] for draw in found]
    return np.array(values), np.array(stated)


def over_draws(errors: np.ndarray) -> tuple[float, float]:
    """The root mean square, and the standard error that the draws leave. The inputs are fixed."""
    return scoring.rms(np.sqrt(np.mean(errors**2, axis=1)).tolist())


def compared(task: str, draws: int) -> dict[str, Row]:
    """A row for each setting of the engines."""
    (build, label), rng = TASKS[task], np.random.default_rng(1)
    options = {"shots": SHOTS, "method": "folded", "seed": 1}
    plans = [
        make_plan(Arguments.read(build(), label, NOISE, options | e)) for e in ENGINES.values()
    ]
    compiled, (wanted,) = plans[0].problem.compiled, plans[0].problem.operators
    ideal = exact(ideal_channels(compiled.blocks()), wanted)
    noisy = cache(lambda g: exact(noisy_channels(compiled.amplified(g).blocks()), wanted))
    tried = {name: over_draws(values - ideal) for name, values in extrapolations(noisy, rng)}
    how, rows = min(tried, key=tried.__getitem__), {}
    for name, made in zip(ENGINES, plans, strict=True):
        values, stated = ours(made, noisy, draws, rng)
        error, zne = over_draws(values - ideal), tried[how]
        ratio, spread = error[0] / zne[0], np.hypot(error[1] / error[0], zne[1] / zne[0])
        rows[name] = {
            "task": task,
            "raw": rms(noisy(1) - ideal),
            "best ZNE": zne,
            "which": how,
            "ours": error,
            "ours ÷ ZNE": (ratio, ratio * spread),
            "gains": ", ".join(f"{gain:g}" for gain in made.gains),
            "stated ÷ real": rms(stated) / error[0],
            "covered (%)": 100 * np.mean(np.abs(values - ideal) <= 2 * stated),
        }
    return rows


def with_mean(rows: list[Row]) -> list[Row]:
    mean: Row = {"task": "geometric mean"}
    for key in ("raw", "stated ÷ real"):
        mean[key] = geometric_mean([row[key] for row in rows])
    for key in ("best ZNE", "ours", "ours ÷ ZNE"):
        mean[key] = geometric_mean_of_pairs([row[key] for row in rows])
    return [*rows, mean]


def run(quick: bool) -> Tables:
    tasks, draws = (["ring with tails"], 10) if quick else (list(TASKS), DRAWS)
    found = side_by_side(partial(compared, task, draws) for task in tasks)
    return {name: with_mean([rows[name] for rows in found]) for name in ENGINES}

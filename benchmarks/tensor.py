"""Tensor networks against dense vectors, and a wide fit: `python -m benchmarks tensor`.

The circuits are Heisenberg chains with two-qubit depolarizing noise p = 0.01. At 8 qubits ε is
found both ways, for the bare circuit and with a fitted denoiser of depth 1; the dense value is the
mean over 1,024 random probes. The fits on 24 qubits have no dense value to compare with, so their
ε is found again at twice the bond dimension.
"""

from __future__ import annotations

import time
import warnings

import numpy as np

from pec_denoiser import Denoiser, depolarizing, fit, trotter_circuit
from pec_denoiser.denoisers.sampled import tensor
from pec_denoiser.denoisers.sampled.brickwall import Stage
from pec_denoiser.denoisers.table import to_table
from pec_denoiser.engine.dense.distance import distance
from pec_denoiser.errors import MitigationWarning
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, as_errors

NOISE = depolarizing(0.01)
BOND_DIMENSION = 32
# Each call of the dense `distance` draws 16 probes at 8 qubits.
DENSE_CALLS = 64


def denoised(compiled: NoisyCircuit, denoiser: Denoiser) -> list[Block]:
    (record,) = to_table(denoiser).walls
    return [*compiled.blocks(), *as_errors(Stage(record.brickwall(), compiled.noise).channels)]


def row(case: tuple, epsilon: float, discarded: float, check: float, error: float = 0.0) -> dict:
    names = ("qubits", "chain", "t", "steps", "depth", "bond dimension")
    return dict(zip(names, case, strict=True)) | {
        "ε": f"{epsilon:.5f}",
        "discarded": float(f"{discarded:.1e}"),
        "check": f"{check:.5f}",
        "its error": float(f"{error:.0e}"),
        "difference": float(f"{epsilon - check:.1e}"),
        "ε before": None,
        "γ": None,
        "fit (s)": None,
    }


def against_dense(periodic: bool, duration: float, steps: int, caps: list[int]) -> list[dict]:
    circuit = trotter_circuit(8, duration, steps, periodic=periodic)
    compiled, rng, rows = Backend(NOISE).compile(circuit), np.random.default_rng(0), []
    after = denoised(compiled, fit(circuit, NOISE, starts=1))
    for depth, blocks in enumerate((compiled.blocks(), after)):
        dense = [distance(blocks, 8, rng)[0] for _ in range(DENSE_CALLS)]
        check = float(np.mean(dense)), float(np.std(dense, ddof=1) / np.sqrt(DENSE_CALLS))
        for cap in caps:
            case = (8, "ring" if periodic else "open", duration, steps, depth, cap)
            rows.append(row(case, *tensor.distance(blocks, 8, cap), *check))
    return rows


def wide_fit(periodic: bool, duration: float, steps: int) -> dict:
    circuit = trotter_circuit(24, duration, steps, periodic=periodic)
    start = time.perf_counter()
    found = fit(circuit, NOISE, bond_dimension=BOND_DIMENSION)
    seconds = time.perf_counter() - start
    blocks = denoised(Backend(NOISE).compile(circuit), found)
    case = (24, "ring" if periodic else "open", duration, steps, 1, BOND_DIMENSION)
    check = tensor.distance(blocks, 24, 2 * BOND_DIMENSION)[0]
    return row(case, found.epsilon, found.discarded_weight, check) | {
        "ε before": round(found.epsilon_before, 5),
        "γ": round(found.gamma, 1),
        "fit (s)": round(seconds, 1),
    }


def run(quick: bool) -> list[dict]:
    """One row for each circuit, denoiser and bond dimension. Depth 0 is the bare circuit."""
    narrow = [(False, 0.5, 8), (False, 1.0, 16), (True, 0.25, 4), (True, 0.5, 8)]
    wide = [(False, 0.25, 4), (False, 0.5, 8), (True, 0.25, 4)]
    caps = [BOND_DIMENSION] if quick else [BOND_DIMENSION, 2 * BOND_DIMENSION]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MitigationWarning)  # The discarded weight is in the table.
        rows = [r for case in narrow[: 1 if quick else None] for r in against_dense(*case, caps)]
        return rows + [wide_fit(*case) for case in wide[: 1 if quick else None]]

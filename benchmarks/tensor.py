"""Tensor networks against dense vectors, and a wide fit: `python -m benchmarks tensor`.

The circuits are Heisenberg chains with two-qubit depolarizing noise p = 0.01. At 8 qubits ε is
found both ways, for the bare circuit and with a fitted denoiser of depth 1; the dense value is the
mean over 1,024 random probes. The fits on 24 qubits have no dense value to compare with, so their
ε is found again at twice the bond dimension.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.common import Row, Tables, side_by_side
from pec_denoiser import Denoiser, depolarizing, fit, trotter_circuit
from pec_denoiser.denoisers.sampled import tensor
from pec_denoiser.engine.dense.distance import distance
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, as_errors

NOISE = depolarizing(0.01)
BOND_DIMENSION = 32
# Each call of the dense `distance` draws 16 probes at 8 qubits.
DENSE_CALLS = 64


def denoised(compiled: NoisyCircuit, denoiser: Denoiser) -> list[Block]:
    (wall,) = denoiser.walls
    return [*compiled.blocks(), *as_errors(wall.channels(compiled.noise))]


def described(periodic: bool, duration: float, steps: int) -> Row:
    return {"chain": "ring" if periodic else "open", "t": f"{duration:g}", "steps": steps}


def against_dense(periodic: bool, duration: float, steps: int, cap: int) -> list[Row]:
    circuit = trotter_circuit(8, duration, steps, periodic=periodic)
    compiled, rng, rows = Backend(NOISE).compile(circuit), np.random.default_rng(0), []
    after = denoised(compiled, fit(circuit, NOISE, starts=1))
    for name, blocks in (("no", compiled.blocks()), ("yes", after)):
        dense = [distance(blocks, 8, rng)[0] for _ in range(DENSE_CALLS)]
        row = described(periodic, duration, steps) | {"denoiser": name}
        row["dense ε"] = f"{np.mean(dense):.6f} ± {np.std(dense, ddof=1) / DENSE_CALLS**0.5:.6f}"
        for each in (cap, 2 * cap):
            epsilon, discarded = tensor.distance(blocks, 8, each)
            row |= {f"ε at cap {each}": f"{epsilon:.5f}", f"discarded at {each}": discarded}
        rows.append(row)
    return rows


def wide_fit(periodic: bool, duration: float, steps: int, cap: int) -> Row:
    circuit = trotter_circuit(24, duration, steps, periodic=periodic)
    found = fit(circuit, NOISE, bond_dimension=cap)
    again, _ = tensor.distance(denoised(Backend(NOISE).compile(circuit), found), 24, 2 * cap)
    return described(periodic, duration, steps) | {
        "ε before": found.epsilon_before,
        f"ε at cap {cap}": f"{found.epsilon:.5f}",
        "discarded": found.discarded_weight,
        f"ε again at cap {2 * cap}": f"{again:.5f}",
        "γ": found.gamma,
    }


def run(quick: bool) -> Tables:
    narrow = [(False, 0.5, 8), (False, 1.0, 16), (True, 0.5, 8)][: 1 if quick else None]
    wide = [(False, 0.25, 4), (True, 0.25, 4)][: 1 if quick else None]
    cap = 8 if quick else BOND_DIMENSION
    fits = [partial(wide_fit, *case, cap) for case in wide]
    found = side_by_side([*fits, *(partial(against_dense, *case, cap) for case in narrow)])
    dense = [row for rows in found[len(fits) :] for row in rows]
    return {"dense": dense, "wide": found[: len(fits)]}

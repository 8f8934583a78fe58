"""The engine against Aer's density-matrix simulator: `python -m benchmarks engine`.

Both compute <Z> on qubit 0 of a periodic Heisenberg chain that starts in the Néel state and
evolves to t = 1, with two-qubit depolarizing noise p = 0.01 after every gate. Each of Aer's
settings is tried on 4 steps at 10 qubits, and the fastest in each precision runs the full circuits.
At 12 qubits Aer needs minutes for 32 steps, so 6 are run. Light cones help more on a shorter
circuit, so the like-for-like ratio is also given with every gate applied to the full vector.
The engine's time covers fusing and scheduling, Aer's covers `run`; neither includes building the
circuit, and the engine's kernels are compiled beforehand.
"""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import PTM, Operator, Pauli, SparsePauliOp, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.linalg import expm

from benchmarks.common import Tables
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.operators.channels import Channel

NOISE = depolarizing_error(0.01 * 16 / 15, 2)
PRECISIONS = {"single": np.float32, "double": np.float64}
# A Heisenberg gate runs as four 4 × 4 blocks: four multiply-adds for each element of the state.
FLOPS_PER_ELEMENT = 8


class Setting(NamedTuple):
    precision: str
    superop: bool
    fusion: bool

    def __str__(self) -> str:
        gates = "superop" if self.superop else "noise model"
        return f"{gates}, fusion {'on' if self.fusion else 'off'}"


def timed(job: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of `repeats` runs of `job`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


@functools.cache
def gate(duration: float) -> tuple[UnitaryGate, SuperOp, np.ndarray]:
    """One bond's evolution: ideal, with its noise, and the transfer matrix of the latter."""
    unitary = expm(-1j * duration * SparsePauliOp(["XX", "YY", "ZZ"]).to_matrix())
    noisy = SuperOp(Operator(unitary)).compose(NOISE.to_quantumchannel())
    return UnitaryGate(unitary), noisy, PTM(noisy).data.real.copy()


def trotter(width: int, steps: int) -> list[tuple[tuple[int, int], float]]:
    """The bonds and durations of the second-order Trotter circuit."""
    return [
        ((qubit, (qubit + 1) % width), (0.5 if layer in (0, 2 * steps) else 1) / steps)
        for layer in range(2 * steps + 1)
        for qubit in range(layer % 2, width, 2)
    ]


def time_aer(width: int, steps: int, setting: Setting) -> tuple[float, float]:
    circuit = QuantumCircuit(width)
    circuit.x(range(1, width, 2))
    for bond, duration in trotter(width, steps):
        ideal, noisy, _ = gate(duration)
        circuit.append(superop_instruction(noisy) if setting.superop else ideal, bond)
    circuit.save_expectation_value(Pauli("Z"), [0])
    model = NoiseModel()
    if not setting.superop:
        model.add_all_qubit_quantum_error(NOISE, "unitary")
    simulator = AerSimulator(
        method="density_matrix",
        precision=setting.precision,
        noise_model=model,
        fusion_enable=setting.fusion,
        fusion_threshold=1,
    )
    seconds, result = timed(lambda: simulator.run(circuit, shots=1).result())
    return seconds, result.data()["expectation_value"]


def superop_instruction(channel: SuperOp) -> Instruction:
    """Aer's native instruction; appending the channel itself would give it Kraus operators."""
    return Instruction("superop", 2, 0, [channel.data])


def time_engine(width: int, steps: int, dtype: type) -> tuple[float, float]:
    channels = [Channel(bond, gate(duration)[2]) for bond, duration in trotter(width, steps)]
    state = np.array([[1, 0, 0, (-1) ** qubit] for qubit in range(width)])
    paulis = 3 * np.eye(1, width, dtype=np.uint8)
    seconds, values = timed(lambda: pauli_means(channels, state, paulis, dtype), 3)
    return seconds, float(values[0])


def time_full_vector(width: int, steps: int, dtype: type) -> float:
    channels = [Channel(bond, gate(duration)[2]) for bond, duration in trotter(width, steps)]
    vector = np.ones(4**width, dtype)
    return timed(lambda: Propagator(channels, width, dtype).apply(vector), 3)[0]


def matmul_rate(dtype: type) -> float:
    """The floating-point operations a second of a large BLAS product on all cores."""
    matrix = np.ones((1536, 1536), dtype)
    seconds, _ = timed(lambda: matrix @ matrix, 4)
    time.sleep(0.2)  # Let the BLAS threads stop spinning before anything else is timed.
    return 2 * len(matrix) ** 3 / seconds


def fastest_setting(precision: str, width: int) -> Setting:
    settings = [Setting(precision, *flags) for flags in itertools.product((True, False), repeat=2)]
    return min(settings * 2, key=lambda setting: time_aer(width, 4, setting)[0])


def run(quick: bool) -> Tables:
    """One row for each width and precision."""
    rows = []
    settings = {name: fastest_setting(name, 6 if quick else 10) for name in PRECISIONS}
    for width, steps in [(8, 16)] if quick else [(10, 32), (12, 6)]:
        aer = {name: time_aer(width, steps, setting) for name, setting in settings.items()}
        best, exact = min(seconds for seconds, _ in aer.values()), aer["double"][1]
        for name, dtype in PRECISIONS.items():
            seconds, value = time_engine(width, steps, dtype)
            full = time_full_vector(width, steps, dtype)
            rate = FLOPS_PER_ELEMENT * 4**width * len(trotter(width, steps)) / full
            rows.append(
                {
                    "qubits": width,
                    "steps": steps,
                    "precision": name,
                    "engine (s)": seconds,
                    "Aer (s)": aer[name][0],
                    "Aer setting": str(settings[name]),
                    "ratio, like for like": aer[name][0] / seconds,
                    "same, no light cone": aer[name][0] / full,
                    "ratio to Aer's best": best / seconds,
                    "error from Aer in double": float(f"{abs(value - exact):.1e}"),
                    "share of matmul rate": rate / matmul_rate(dtype),
                }
            )
    return {"ring": rows}

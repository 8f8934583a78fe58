"""What the benchmarks share: fresh processes, clocks, ideal values and errors."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from benchmarks.headline import DEFAULT, PLAIN, SAMPLED
from pec_denoiser import MitigationWarning
from pec_denoiser._util.threads import thread_count

T = TypeVar("T")
#: A cell holds a text, a number, None, or a pair of a value and its standard error.
Row = dict[str, Any]
#: What a part returns: its tables by name. captions.toml describes each.
Tables = dict[str, list[Row]]

#: Our three methods, and the options that ask for each.
OURS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    SAMPLED: {"method": "sampled"},
    PLAIN: {"method": "sampled", "terms": "own"},
}
#: The environment in which every library keeps to one thread.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("NUMBA", "OPENBLAS", "OMP", "RAYON")}
_SPAWN = multiprocessing.get_context("spawn")


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its wall-clock seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def gibibytes(peak: float) -> float:
    """From the unit of `ru_maxrss`, which depends on the system."""
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def _quietly(job: Callable[[], T]) -> T:
    warnings.simplefilter("ignore", MitigationWarning)
    return job()


def _with_peak(job: Callable[[], Row]) -> Row:
    return job() | {"peak (GiB)": gibibytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)}


def in_process(job: Callable[[], T]) -> T:
    """The result of a job in a new process, where no fit is remembered."""
    with ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(_quietly, job).result()


def alone(function: Callable[..., Row], *arguments: Any) -> Row:
    """A row made in a process of its own, with that process's peak memory."""
    return in_process(partial(_with_peak, partial(function, *arguments)))


def side_by_side(jobs: Iterable[Callable[[], Any]], *, peaks: bool = False) -> list[Any]:
    """The results of jobs that measure no wall-clock time. Each core runs one, on one thread.

    With `peaks`, each job makes a row, as in `alone`.
    """
    cores = thread_count()
    with patch.dict(os.environ, ONE_THREAD):
        pool = ThreadPoolExecutor(cores) if peaks else ProcessPoolExecutor(cores, _SPAWN)
        with pool:
            return list(pool.map(alone if peaks else _quietly, jobs))


def every_z(qubits: int) -> list[str]:
    return [f"Z{qubit}" for qubit in range(qubits)]


def ideal_z(circuit: QuantumCircuit, qubits: Sequence[int]) -> np.ndarray:
    """⟨Z⟩ of each of `qubits`, from Qiskit's state vector."""
    state, width = Statevector(circuit), circuit.num_qubits
    operators = (SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in qubits)
    return np.array([state.expectation_value(operator).real for operator in operators])


def with_random_input(circuit: QuantumCircuit, rng: np.random.Generator) -> QuantumCircuit:
    """The circuit after a Haar-random product state."""
    prepared = QuantumCircuit(circuit.num_qubits)
    for qubit in range(circuit.num_qubits):
        prepared.u(np.arccos(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi), 0, qubit)
    return prepared.compose(circuit)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def geometric_mean_of_pairs(pairs: Any) -> tuple[float, float]:
    """That of independent values with their standard errors, and its own standard error."""
    values, errors = np.transpose(pairs)
    mean = geometric_mean(values)
    return mean, mean * float(np.linalg.norm(errors / values)) / len(values)

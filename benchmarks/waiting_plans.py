"""For `waiting`: wide plans, against version 0.1.0 from the repository's history."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from benchmarks.common import Row, gibibytes
from benchmarks.records import ROOT, release

FIRST_RELEASE = "d17debe"
#: Prints the time of a plan, its predicted error and the peak memory, in the version that
#: the working directory holds. The first, small plan loads the kernels.
PLAN = """
import os, resource, sys, time
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez
from pec_denoiser import __path__, plan, trotter_circuit
assert os.path.samefile(__path__[0], "pec_denoiser"), "another version was imported"
for width in (4, int(sys.argv[1])):
    chain = trotter_circuit(width, 1.4, 4, model="kicked-ising", periodic=False, field=0.8)
    device, start = FakeFez(), time.perf_counter()
    found = plan(chain, [f"Z{qubit}" for qubit in range(width)], device, seed=1)
    found.forecasts if sys.argv[2:] else str(found)
print(time.perf_counter() - start, np.sqrt(np.mean(found.stds**2 + found.biases**2)))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def wide_plans(widths: tuple[int, ...]) -> list[Row]:
    """Every Z of a kicked Ising chain on fake_fez, and the widest also in version 0.1.0."""

    def row(version: str, folder: Path | str, width: int, *more: str) -> Row:
        command = [sys.executable, "-W", "ignore", "-c", PLAN, str(width), *more]
        output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
        seconds, error, peak = map(float, output.split())
        return {
            "plan on fake_fez": f"{width} qubits, {version}",
            "time (s)": seconds,
            "a qubit (s)": seconds / width,
            "predicted error": error,
            "peak (GiB)": gibibytes(peak),
        }

    with release(FIRST_RELEASE) as folder:
        rows = [row("0.1.0", folder, widths[-1]), *(row("this version", ROOT, n) for n in widths)]
    rows.append(row("this version, with all forecasts", ROOT, widths[-1], "forecasts"))
    return [
        each | {"0.1.0 over this, a qubit": rows[0]["a qubit (s)"] / each["a qubit (s)"]}
        for each in rows
    ]

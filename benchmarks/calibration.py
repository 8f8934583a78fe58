"""Learning the noise of an imperfect copy of ibm_fez, against the width, at 200,000 shots.

The circuit is H, every CZ of a patch of the chip twice, and H again, so every ⟨Z⟩ is 1. A quarter
of them are estimated. Times are processor seconds. "Ours" is the whole call without the device's
simulation, and "solver" the part of it that turns the calibration's data into rates.
"""

from __future__ import annotations

import copy
import tempfile
import time
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.common import Row, Tables, every_z, rms, side_by_side
from pec_denoiser import imperfect, mitigate
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.circuits.colouring import edge_colours

#: Couplers with a larger published error are left out of the patch.
_WORST_GATE = 0.1


def patch(device: Any, width: int) -> tuple[list[int], QuantumCircuit]:
    """The qubits nearest to qubit 0, and the circuit on them."""
    gates = device.target["cz"].items()
    good = sorted({tuple(sorted(pair)) for pair, gate in gates if gate.error < _WORST_GATE})
    qubits = [0]
    for qubit in qubits:
        qubits += [q for pair in good if qubit in pair for q in pair if q not in qubits]
    qubits = qubits[:width]
    bonds = [[qubits.index(q) for q in pair] for pair in good if set(pair) <= set(qubits)]
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for layer in 2 * edge_colours(bonds, width):
        for place in layer:
            circuit.cz(*bonds[place])
    circuit.h(range(width))
    return qubits, circuit


def learned(width: int) -> Row:
    device: Any = imperfect(named_backend("fake_fez"))
    (qubits, circuit), simulate, simulated = patch(device, width), device.run, []

    def run(*arguments: Any, **options: Any) -> Any:
        before = time.process_time()
        job = simulate(*arguments, **options)
        simulated.append(time.process_time() - before)
        return job

    device.run, start = run, time.process_time()
    with tempfile.TemporaryDirectory() as directory:
        result = mitigate(
            circuit,
            every_z(width)[::4],
            device,
            layout=qubits,
            shots=200_000,
            shots_per_draw=500,
            seed=1,
            directory=directory,
            confirm=True,
        )
    ours, start = time.process_time() - start - sum(simulated), time.process_time()
    assert result.calibration is not None
    rates = copy.copy(result.calibration).rates  # A copy has no fit yet.
    return {
        "qubits": width,
        "sequences": len(result.calibration.sequences),
        "rates": len(rates),
        "raw error": rms(result.raw_values - 1),
        "error": rms(result.values - 1),
        "stated": rms(np.hypot(result.stds, result.biases)),
        "solver (s)": time.process_time() - start,
        "ours (s)": ours,
        "device (s)": sum(simulated),
    }


def run(quick: bool) -> Tables:
    jobs = (partial(learned, width) for width in ((12,) if quick else (100, 50, 20)))
    return {"widths": side_by_side(jobs, peaks=True)[::-1]}

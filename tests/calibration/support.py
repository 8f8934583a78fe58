"""Short runs on imperfect devices."""

from tempfile import TemporaryDirectory

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from pec_denoiser import depolarizing, imperfect, mitigate, trotter_circuit
from pec_denoiser.errors import collecting
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import compile_for_calibration

CHAIN = trotter_circuit(3, 0.6, 3, model="kicked-ising", periodic=False)
EVERY_Z = ["Z0", "Z1", "Z2"]


def line(qubits=3, **arguments):
    return imperfect(depolarizing(0.02), qubits=qubits, **arguments)


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def layered(circuit, backend, *, waits=False, fractional=False):
    options = {"layout": list(range(circuit.num_qubits)), "segments": 1, "observed": set()}
    return compile_for_calibration(
        circuit, backend=Backend(backend), known=None, waits=waits, fractional=fractional, **options
    )


def layers_of(compiled):
    return compiled.segments[0].layered.in_cz.layers


def run(circuit, observables, device, **options):
    """A run in 200 circuits, unless the options set the budget. Warnings are in the result."""
    if not options.keys() & {"tolerance", "precision"}:
        options = {"shots": 40_000} | options
        options.setdefault("shots_per_draw", options["shots"] // 200)
    with collecting(), TemporaryDirectory() as directory:
        given = {"directory": directory, "confirm": True, "seed": 1} | options
        return mitigate(circuit, observables, device, **given)


def pulls(result, ideal):
    """The errors in units of the stated ones."""
    return (result.values - ideal) / np.hypot(result.stds, result.biases)


def tilted():
    """A circuit whose ⟨Y₀⟩ is 0, but not if the first gate's pulses turn too far."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.6, 0)
    circuit.cz(0, 1)
    return circuit


def over_rotation_slope(template, table, flips):
    """The mean of ∂⟨Z₀⟩/∂ε over twirls, where every SX turns by π/2 + ε, and its standard error."""
    step, slopes = 1e-4, []
    for angles, flip in zip(table, flips, strict=True):
        bound, values = template.assign_parameters(angles), []
        for error in (step, -step):
            gates = QuantumCircuit(2)
            for item in bound.data:
                qubits = [bound.find_bit(qubit).index for qubit in item.qubits]
                if item.name not in ("barrier", "delay", "measure"):
                    gates.append(item.operation, qubits)
                if item.name == "sx":
                    gates.rx(error, qubits)
            values.append(Statevector(gates).probabilities([0]) @ [1, -1])
        slopes.append((-1) ** int(flip) * (values[0] - values[1]) / (2 * step))
    return np.mean(slopes), np.std(slopes) / np.sqrt(len(slopes))

"""Short runs on imperfect devices."""

from tempfile import TemporaryDirectory

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

from pec_denoiser import depolarizing, imperfect, mitigate, trotter_circuit
from pec_denoiser.errors import collecting
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import with_rates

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
    backend = Backend(backend)
    placement = backend.place([circuit], layout=list(range(circuit.num_qubits)))
    return with_rates(placement, backend, waits=waits, fractional=fractional)[0]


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


def over_rotated(template, table, error):
    """⟨Z₀⟩ of two qubits for each row of angles, if every pulse is too long by a share `error`."""
    columns = dict(zip(template.parameters, np.transpose(table).astype(float), strict=True))
    x, y, z = (Pauli(letter).to_matrix() for letter in "XYZ")
    states = np.tile(np.diag([1, 0j]), (len(table), 1, 1))
    for item in template.data:
        if item.name == "cz":
            states[:, 1, 1] *= -1
        elif item.name not in ("barrier", "delay", "measure"):
            given = [np.reshape(columns.get(p, p), (-1, 1, 1)) for p in item.params] or [np.pi / 2]
            phase = {"sx": 0, "rx": 0, "ry": np.pi / 2, "r": given[-1], "rz": 0}[item.name]
            axis, half = np.cos(phase) * x + np.sin(phase) * y, given[0] * (1 + error) / 2
            if item.name == "rz":
                axis, half = z, given[0] / 2
            gate = np.cos(half) * np.eye(2) - 1j * np.sin(half) * axis
            states = states @ gate.mT if template.find_bit(item.qubits[0]).index else gate @ states
    return np.sum(np.abs(states) ** 2, axis=2) @ [1, -1]


def over_rotation_slope(template, table, flips):
    """The mean over twirls of the derivative of ⟨Z₀⟩ by that error, and its standard error."""
    step, signs = 1e-4, 1 - 2 * np.asarray(flips, int)
    above, exact, below = (signs * over_rotated(template, table, e) for e in (step, 0, -step))
    np.testing.assert_allclose(exact, exact[0], atol=1e-5)
    slopes = (above - below) / (2 * step)
    return np.mean(slopes), np.std(slopes) / np.sqrt(len(slopes))

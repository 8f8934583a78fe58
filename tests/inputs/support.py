"""Values of what we make of an input, without shots."""

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import depolarizing, mitigate
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import ideal_channels

IDEAL = Backend.of(depolarizing(0))


def exact(circuit, observables, backend=IDEAL, **options):
    """The noise-free values after the circuit as it is compiled for `backend`."""
    operators = [operator for _, operator in observables_on(circuit, observables)]
    observed = {qubit for operator in operators for qubit in operator.support}
    compiled = backend.compile(circuit, observed=observed, **options)
    channels, state = ideal_channels(compiled.blocks()), compiled.input_state
    return [
        o.constant + (o.coefficients @ pauli_means(channels, state, o.letters) if len(o) else 0)
        for o in map(compiled.locate, operators)
    ]


def check_mitigated(circuit, observables, expected, backend=None):
    result = mitigate(circuit, observables, backend or depolarizing(0.01), shots=10**6, seed=1)
    assert np.all(np.abs(result.values - expected) <= 4.5 * result.stds + 2 * result.biases + 1e-4)
    assert np.all(np.hypot(result.stds, result.biases) < 0.01)
    return result


def pair():
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    circuit.rx(0.5, 1)
    return circuit

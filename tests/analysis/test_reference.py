"""Figures computed with qiskit.quantum_info's density matrices: Heisenberg rings at t = 1."""

import pytest

from pec_denoiser import analysis, depolarizing, trotter_circuit

# (qubits, steps, p): C^zz, OTOC, domain-wall magnetisation, and Z0 from the Néel state.
FIGURES = {
    (4, 4, 0): (0.1237488366, 0.525850866, 0.9722222958, -0.6786627367),
    (4, 4, 0.01): (0.1153966828, 0.4105829834, 0.7986482557, -0.5681243744),
    (6, 16, 0): (0.177000277, 0.0993211482, 0.7203897603, -0.0856424654),
    (6, 16, 0.01): (0.125857463, 0.0755614353, 0.3238879493, -0.0297510438),
    (8, 32, 0): (0.1806813907, 0.1688627361, 1.7676902908, -0.0432992537),
    (8, 32, 0.01): (0.0913394861, 0.0427866894, 0.7774532784, 0.0074470348),
}


@pytest.mark.parametrize(("qubits", "steps", "p"), FIGURES)
def test_correlators_and_magnetisations(qubits, steps, p):
    # The Néel state flips the middle qubit of 6, which must not flip the correlator.
    circuit = trotter_circuit(qubits, 1.0, steps, state="neel")
    backend = depolarizing(p) if p else None
    found = (
        analysis.correlator(circuit, backend),
        analysis.otoc(circuit, backend),
        analysis.domain_wall(circuit, backend),
        analysis.expectation(circuit, "Z0", backend)[0],
    )
    assert found == pytest.approx(FIGURES[qubits, steps, p], abs=1e-8)


@pytest.mark.parametrize(
    ("qubits", "steps", "expected"), [(4, 4, 0.0276820982), (6, 16, 0.3967699858)]
)
def test_epsilon(qubits, steps, expected):
    circuit, backend = trotter_circuit(qubits, 1.0, steps), depolarizing(0.01)
    assert analysis.epsilon(circuit, backend) == pytest.approx((expected, 0), abs=1e-8)
    value, error = analysis.epsilon(circuit, backend, exact=False)
    assert 0 < error < 0.02 * expected
    assert abs(value - expected) < 4.5 * error

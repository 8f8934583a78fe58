"""Exact noise-free values, to show beside a result. No fit and no estimate ever sees them."""

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser._util.progress import tracked
from pec_denoiser.analysis.states import operator_means
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.steps import ideal_matrix
from pec_denoiser.errors import InputError, warn
from pec_denoiser.operators.channels import Channel


def ideal_values(circuit: QuantumCircuit, observables: Any) -> list[float]:
    """The values after the circuit as the user wrote it, by classical simulation."""
    operators = [operator for _, operator in observables_on(circuit, observables)]
    channels = [Channel(step.qubits, ideal_matrix(step)) for step in read_steps(circuit)]
    (values,) = [
        operator_means(channels, operators, circuit.num_qubits)
        for _ in tracked([0], "Exact values", 1)
    ]
    return values


def with_ideal(
    result: dict[str, Any], circuits: Sequence[tuple[QuantumCircuit, Any]]
) -> dict[str, Any]:
    """A result's dict with `ideal` in each row, or as it is if a circuit is too large."""
    try:
        values = [value for each in circuits for value in ideal_values(*each)]
    except InputError as error:
        warn([f"No ideal values are shown. {error}"])
        return result
    rows = zip(result["observables"], values, strict=True)
    return result | {"observables": [row | {"ideal": value} for row, value in rows]}

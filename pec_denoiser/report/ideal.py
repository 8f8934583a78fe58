"""Exact noise-free values, to show beside a result. No fit and no estimate ever sees them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.steps import ideal_matrix
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.operators.channels import Channel


def ideal_values(circuit: QuantumCircuit, observables: Any) -> list[float]:
    """The values after the circuit as the user wrote it, by classical simulation."""
    width = circuit.num_qubits
    operators = [operator for _, operator in observables_on(circuit, observables)]
    steps = [step for step in read_steps(circuit) if step.name != "delay"]
    channels = [Channel(step.qubits, ideal_matrix(step)) for step in steps]
    zeros = np.tile([1.0, 0, 0, 1], (width, 1))
    letters = np.concatenate([operator.letters for operator in operators])
    (means,) = [pauli_means(channels, zeros, letters) for _ in tracked([0], "Exact values", 1)]
    shares = np.split(means, np.cumsum([len(operator) for operator in operators])[:-1])
    return [
        float(operator.constant + operator.coefficients @ share)
        for operator, share in zip(operators, shares, strict=True)
    ]


def with_ideal(result: dict[str, Any], circuit: QuantumCircuit, observables: Any) -> dict[str, Any]:
    """A result's dict with `ideal` in each row, or as it is if the circuit is too large."""
    try:
        values = ideal_values(circuit, observables)
    except InputError as error:
        warnings.warn(f"No ideal values are shown. {error}", MitigationWarning, stacklevel=2)
        return result
    rows = zip(result["observables"], values, strict=True)
    return result | {"observables": [row | {"ideal": value} for row, value in rows]}

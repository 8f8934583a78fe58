"""Expectation values after a circuit's own input state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.analysis.supercircuit import (
    Supercircuit,
    Wholes,
    doubt_the_input,
    shaped,
    stacks_of,
)
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.inputs import evolution
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.distance import dtype_for
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import noisy_channels
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import ZERO


def expectation(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any = None,
    *,
    denoiser: Denoiser | None = None,
    stack: Wholes = 1,
    layout: Sequence[int] | None = None,
) -> np.ndarray:
    """Exact expectation values, one for each observable, without readout errors.

    With a denoiser of either method they are what `mitigate` tends to with endless shots. The
    cost is set by the observables' light cones, so a shallow circuit may be wide. A list for
    `stack` adds a first axis.
    """
    counts = stacks_of(stack)
    read_steps(circuit)
    wanted = observables_on(circuit, observables)
    whole = Supercircuit(
        circuit,
        backend,
        denoiser,
        flips="once",
        layout=layout,
        observed={q for _, o in wanted for q in o.support},
        folded=max(counts) == 1,
    )
    zeros = np.tile(ZERO, (whole.width, 1))
    found = {}
    for count in sorted(set(counts), reverse=True):
        stacked = whole.stacked(count)
        operators = [stacked.compiled.locate(operator) for _, operator in wanted]
        if denoiser is not None and count == 1:
            pairs = zip(wanted, operators, strict=True)
            operators = [_measured(denoiser, given.label, o) for given, o in pairs]
        # Correcting the readout leaves the tilt that coherent errors give to its axes.
        tilt = stacked.compiled.readout.blocks() if denoiser and denoiser.corrects_readout else []
        letters = np.concatenate([operator.letters for operator in operators])
        channels = noisy_channels([*stacked.blocks, *tilt])
        values = pauli_means(channels, zeros, letters, dtype_for(whole.width))
        parts = np.split(values, np.cumsum([len(operator) for operator in operators])[:-1])
        found[count] = [
            o.constant + o.coefficients @ part for o, part in zip(operators, parts, strict=True)
        ]
    return shaped([found[count] for count in counts], stack)


def domain_wall(
    circuit: QuantumCircuit,
    backend: Any = None,
    *,
    denoiser: Denoiser | None = None,
    stack: Wholes = 1,
    layout: Sequence[int] | None = None,
) -> Any:
    """The magnetisation of the upper half minus that of the lower, which starts in |1⟩.

    The domain wall takes the place of the circuit's own input state, so the value starts at n.
    A list for `stack` gives an array.
    """
    steps = read_steps(circuit)
    if circuit.layout is not None:
        raise InputError("A transpiled circuit has no halves. Pass it untranspiled.")
    doubt_the_input(steps)
    width, body = circuit.num_qubits, evolution(circuit)
    walled = body.copy_empty_like()
    for qubit in range(width // 2):
        walled.x(qubit)
    walled.compose(body, inplace=True)
    magnetisation = {f"Z{qubit}": -1 if qubit < width // 2 else 1 for qubit in range(width)}
    values = expectation(
        walled, magnetisation, backend, denoiser=denoiser, stack=stack, layout=layout
    )
    return values[:, 0] if values.ndim == 2 else float(values[0])


def _measured(denoiser: Denoiser, label: str, operator: PauliSum) -> PauliSum:
    """What a denoiser measures in place of `operator`."""
    if parts := denoiser.fitted_parts(operator):
        return operator.with_terms([part.measured for part in parts])
    if len(operator) and denoiser.method == "folded":
        raise InputError(
            f"The folded denoiser was not fitted for '{label}'. Fit again with it included, or use "
            'method="sampled".'
        )
    return operator

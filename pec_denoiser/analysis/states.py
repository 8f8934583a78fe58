"""Expectation values after a circuit's own input state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import engine
from pec_denoiser.analysis.supercircuit import (
    Supercircuit,
    Wholes,
    doubt_the_input,
    shaped,
    stacks_of,
)
from pec_denoiser.denoiser.table import Denoiser, Table
from pec_denoiser.errors import InputError
from pec_denoiser.model.blocks import noisy_channels
from pec_denoiser.model.distance import dtype_for
from pec_denoiser.model.inputs import ZERO, evolution
from pec_denoiser.model.observables import observables_on
from pec_denoiser.model.paulis import PauliSum
from pec_denoiser.model.source import read_steps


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
    table, zeros = whole.table, np.tile(ZERO, (whole.width, 1))
    found = {}
    for count in sorted(set(counts), reverse=True):
        stacked = whole.stacked(count)
        operators = [stacked.compiled.locate(operator) for _, operator in wanted]
        if table is not None and (table.folded or (table.rescaled and count == 1)):
            pairs = zip(wanted, operators, strict=True)
            operators = [_folded(table, given.label, o) for given, o in pairs]
        # Correcting the readout leaves the tilt that coherent errors give to its axes.
        tilt = stacked.compiled.readout.blocks() if table and table.method != "none" else []
        letters = np.concatenate([operator.letters for operator in operators])
        channels = noisy_channels([*stacked.blocks, *tilt])
        values = engine.expectation(channels, zeros, letters, dtype_for(whole.width))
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


def _folded(table: Table, label: str, operator: PauliSum) -> PauliSum:
    """What a denoiser measures in place of `operator`."""
    if not len(operator):
        return operator
    width, varying = operator.width, replace(operator, constant=0.0).to_dict()
    for known in table.folded.observables if table.folded else table.rescaled or ():
        wanted = [PauliSum.from_dict(part.wanted, width) for part in known.parts]
        if PauliSum.total(wanted, width).to_dict() == varying:
            measured = [PauliSum.from_dict(part.measured, width) for part in known.parts]
            total = PauliSum.total(measured, width)
            return replace(total, constant=total.constant + operator.constant)
    if not table.folded:
        return operator
    raise InputError(
        f"The folded denoiser was not fitted for '{label}'. Fit again with it included, or use "
        'method="sampled".'
    )

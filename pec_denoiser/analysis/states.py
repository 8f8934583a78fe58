"""Expectation values after a circuit's own input state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.aliases import BackendLike, Observables
from pec_denoiser.analysis.channel import (
    CircuitChannel,
    Integers,
    shaped,
    stacks_of,
    warn_of_unclear_input,
)
from pec_denoiser.analysis.limits import checked_steps
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.inputs import evolution
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.distance import dtype_for
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import noisy_channels
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import ZERO


def expectation(
    circuit: QuantumCircuit,
    observables: Observables,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: Integers = 1,
    layout: Sequence[int] | None = None,
) -> np.ndarray:
    """Exact expectation values after the circuit's own input state, without readout errors.

    With a denoiser they are what `mitigate` tends to with endless shots. The cost is set by the
    observables' light cones, so a shallow circuit may be wide.

    Args:
        circuit: the circuit, without its denoiser.
        observables: as for `mitigate`.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser, or a folded one that was fitted for these observables.
        stack: how many times the circuit and its denoiser are applied, or a list of such numbers.
        layout: the device's qubit for each of the circuit's.

    Returns:
        One value for each observable. A list for `stack` adds a first axis.

    Raises:
        InputError: for bad input, a denoiser of another circuit, or too many qubits for the memory.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2, state="neel")
        >>> analysis.expectation(circuit, ["Z0", "Z0 Z1"], depolarizing(0.01)).round(3)
        array([ 0.355, -0.979])
    """
    counts = stacks_of(stack)
    read_steps(circuit)
    wanted = observables_on(circuit, observables)
    observed = {qubit for _, operator in wanted for qubit in operator.support}

    def channel_with(applied: Denoiser | None) -> CircuitChannel:
        return CircuitChannel(
            "observables", circuit, backend, applied, max(counts), layout, observed
        )

    channel, found = channel_with(denoiser), {}
    for count in sorted(set(counts), reverse=True):
        stacked = channel.stacked(count)
        operators = [stacked.compiled.locate(operator) for _, operator in wanted]
        if denoiser is not None and count == 1:
            applied = denoiser.serving(operators, plain=len(stacked.compiled.segments) > 1)
            if applied is denoiser.regressed:
                stacked = channel_with(applied).stacked(1)
            pairs = zip(wanted, operators, strict=True)
            operators = [_measured(applied, given.label, o) for given, o in pairs]
        # Correcting the readout leaves the tilt that coherent errors give to its axes.
        tilt = stacked.compiled.readout.blocks() if denoiser and denoiser.corrects_readout else []
        channels = noisy_channels([*stacked.blocks, *tilt])
        found[count] = operator_means(channels, operators, channel.width, dtype_for(channel.width))
    return np.asarray(shaped([found[count] for count in counts], stack))


def domain_wall(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: Integers = 1,
    layout: Sequence[int] | None = None,
) -> float | np.ndarray:
    """The magnetisation of the upper half minus that of the lower, which starts in |1⟩.

    The domain wall takes the place of the circuit's own input state, so the value starts at n.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        stack: how many times the circuit and its denoiser are applied, or a list of such numbers.
        layout: the device's qubit for each of the circuit's.

    Returns:
        A number, or an array if `stack` is a list.

    Raises:
        InputError: as for `expectation`, and for a transpiled circuit.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> round(analysis.domain_wall(circuit, depolarizing(0.01)), 3)
        0.709
    """
    warn_of_unclear_input(checked_steps("domain-wall", circuit, max(stacks_of(stack))))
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


def operator_means(
    channels: Sequence[Channel], operators: Sequence[PauliSum], width: int, dtype: Any = np.float64
) -> list[float]:
    """The expectation value of each operator after `channels` have acted on |0…0⟩."""
    letters = np.concatenate([operator.letters for operator in operators])
    means = pauli_means(channels, np.tile(ZERO, (width, 1)), letters, dtype)
    parts = np.split(means, np.cumsum([len(operator) for operator in operators])[:-1])
    return [float(o.constant + o.coefficients @ p) for o, p in zip(operators, parts, strict=True)]


def _measured(denoiser: Denoiser, label: str, operator: PauliSum) -> PauliSum:
    """What a denoiser measures in place of `operator`."""
    if len(denoiser.gains) > 1:
        raise InputError(
            "This denoiser extrapolates from amplified noise, which `analysis` does not "
            "simulate. Fit it with gains=[1]."
        )
    if parts := denoiser.fitted_parts(operator):
        return operator.with_terms([part.measured for part in parts])
    if len(operator) and denoiser.method == "folded":
        raise InputError(
            f"The folded denoiser was not fitted for '{label}'. Fit again with it included, or use "
            'method="sampled".'
        )
    return operator

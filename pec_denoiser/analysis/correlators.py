"""Correlators of Z at infinite temperature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError
from qiskit.circuit.library import UnitaryGate

from pec_denoiser.aliases import BackendLike
from pec_denoiser.analysis.channel import (
    CircuitChannel,
    EvolvedZ,
    Integers,
    integers,
    shaped,
    stacks_of,
)
from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.flatten import cut, fingerprint, read_steps
from pec_denoiser.circuits.inputs import evolution
from pec_denoiser.circuits.steps import Step
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError

#: The sign that I, X, Y and Z take between two Z.
_BETWEEN_Z = np.array([1.0, -1.0, -1.0, 1.0])


def correlator(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: Integers = 1,
    source: int | None = None,
    target: Integers | None = None,
    layout: Sequence[int] | None = None,
) -> float | np.ndarray:
    """C^zz = Tr[Z_target C(Z_source)] / 2^n, where C is the circuit as a channel.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        stack: how many times the circuit and its denoiser are applied, or a list of such numbers.
        source: a qubit; the middle one, n // 2, by default.
        target: a qubit or a list of them; `source` by default.
        layout: the device's qubit for each of the circuit's.

    Returns:
        A number. A list for `stack` or `target` gives an array with an axis for it, in that order,
        at the cost of the longest stack alone.

    Raises:
        InputError: for bad input, a denoiser of another circuit, or too many qubits for the memory.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> round(analysis.correlator(circuit), 3)
        0.681
        >>> analysis.correlator(circuit, depolarizing(0.01), stack=[1, 2]).round(3)
        array([0.667, 0.126])
    """
    counts = stacks_of(stack)
    first, others = _sites(circuit, source, target)
    observed = {first, *others}
    channel = CircuitChannel("czz", circuit, backend, denoiser, max(counts), layout, observed)
    evolved, found = EvolvedZ(channel.width), {}
    for count in sorted(set(counts)):
        stacked = channel.stacked(count)
        image = evolved.through(stacked.pieces, stacked.compiled.starts[first])
        found[count] = [float(image[3 * 4 ** stacked.compiled.ends[qubit]]) for qubit in others]
    return shaped([found[count] for count in counts], stack, target)


def otoc(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    backward: Denoiser | None = None,
    stack: Integers = 1,
    source: int | None = None,
    target: Integers | None = None,
    layout: Sequence[int] | None = None,
) -> float | np.ndarray:
    """The out-of-time-ordered correlator Tr[Z_source B(Z_target C(Z_source) Z_target)] / 2^n.

    C is the circuit as a channel, and B the inverse circuit, with noise of its own.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        backward: the denoiser of the inverse circuit. If that is the circuit's complex conjugate,
            as for a Heisenberg chain, the default is the conjugate of `denoiser`.
        stack: how many times the circuit and its denoiser are applied, or a list of such numbers.
        source: a qubit; the middle one, n // 2, by default.
        target: a qubit or a list of them; `source` by default.
        layout: the device's qubit for each of the circuit's.

    Returns:
        A number. A list for `stack` or `target` gives an array with an axis for it, in that order,
        at the cost of the longest stack alone.

    Raises:
        InputError: as for `correlator`, and if the circuit has no inverse or `backward` is needed.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> analysis.otoc(circuit, depolarizing(0.01), target=[0, 1]).round(3)
        array([0.126, 0.126])
    """
    counts = stacks_of(stack)
    first, others = _sites(circuit, source, target)
    observed = {first, *others}
    forth = CircuitChannel("otoc", circuit, backend, denoiser, max(counts), layout, observed)
    if denoiser is None and backward is not None:
        raise InputError("`backward` is given without `denoiser`. Give both, or neither.")
    undoing, mirrored = inverse(circuit), denoiser is not None and backward is None
    if denoiser is not None and backward is None:
        if not is_mirror_symmetric(circuit, len(forth.once.segments)):
            raise InputError(
                "The way back needs a denoiser of its own for this circuit. Fit one for the "
                "inverse of the circuit without its input state, and pass it as `backward`."
            )
        backward = replace(denoiser, walls=[wall.conjugate() for wall in denoiser.walls])
    given = (forth.backend, backward, max(counts), forth.once.layout, observed)
    back = CircuitChannel("otoc", undoing, *given, way_back=True, matched=not mirrored)
    evolved, found = (EvolvedZ(forth.width), EvolvedZ(forth.width, backwards=True)), {}
    for count in sorted(set(counts)):
        legs = forth.stacked(count), back.stacked(count)
        require_unrouted(*(leg.compiled for leg in legs))
        places = legs[0].compiled.starts
        images = [w.through(x.pieces, places[first]) for w, x in zip(evolved, legs, strict=True)]
        found[count] = _flipped_overlaps(images[0], images[1], [places[q] for q in others])
    return shaped([found[count] for count in counts], stack, target)


def require_unrouted(*circuits: Compiled) -> None:
    if any(compiled.ends != compiled.starts for compiled in circuits):
        raise InputError(
            "Routing moves this circuit's qubits, so its inverse would start from other "
            "places. For an OTOC use a circuit that fits the couplers, such as an open chain."
        )


def inverse(circuit: QuantumCircuit) -> QuantumCircuit:
    """The way back: the inverse of the circuit without its input state."""
    body = evolution(circuit)
    if any(step.name == "reset" for step in read_steps(body)):
        raise InputError("An OTOC runs the circuit backwards, which a reset forbids. Remove it.")
    undoing = body.copy_empty_like()
    try:
        for item in reversed(body.data):
            undoing.append(item.operation.inverse(), item.qubits, item.clbits, copy=False)
    except (CircuitError, AttributeError) as error:
        raise InputError(
            f"An OTOC runs the circuit backwards, but '{item.operation.name}' has no inverse. "
            "Decompose it into gates."
        ) from error
    return undoing


def is_mirror_symmetric(circuit: QuantumCircuit, segments: int) -> bool:
    """Whether the way back is the complex conjugate of the way there, gate by gate."""
    conjugates = [
        Step(UnitaryGate(step.operation.to_matrix().conj(), check_input=False), step.qubits)
        for step in read_steps(evolution(circuit))
        if step.name not in ("delay", "reset")
    ]
    there, back = (cut(steps, segments) for steps in (conjugates, read_steps(inverse(circuit))))
    return list(map(fingerprint, there)) == list(map(fingerprint, back))


def _sites(circuit: QuantumCircuit, source: Any, target: Any) -> tuple[int, list[int]]:
    read_steps(circuit)
    if source is None and circuit.layout is not None:
        raise InputError("A transpiled circuit has no middle. Give `source` as a device's qubit.")
    width = circuit.num_qubits
    (first,) = integers(
        width // 2 if source is None else source, "source", 0, width - 1, many=False
    )
    return first, integers(first if target is None else target, "target", 0, width - 1)


def _flipped_overlaps(first: np.ndarray, second: np.ndarray, qubits: list[int]) -> list[float]:
    """Σ_P a_P b_P s_P for each of `qubits`, where Z P Z = s_P P there, without a third vector."""
    half = len(first).bit_length() // 4
    factors = first.reshape(-1, 4**half), second.reshape(-1, 4**half)
    low, high = (np.einsum(f"ij,ij->{kept}", *factors, dtype=np.float64) for kept in "ji")
    found = []
    for qubit in qubits:
        sums, digit = (low, qubit) if qubit < half else (high, qubit - half)
        found.append(float(sums.reshape(-1, 4, 4**digit).sum(axis=(0, 2)) @ _BETWEEN_Z))
    return found

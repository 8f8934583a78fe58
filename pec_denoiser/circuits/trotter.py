"""Second-order Trotter circuits for spin chains."""

import math
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXXGate, RYYGate, RZZGate, UnitaryGate

from pec_denoiser.circuits.flatten import MAX_GATES, MAX_QUBITS
from pec_denoiser.errors import InputError, suggestion

Model = Literal["heisenberg", "xxz", "ising", "kicked-ising"]


def trotter_circuit(
    qubits: int,
    time: float,
    steps: int,
    *,
    model: Model = "heisenberg",
    periodic: bool = True,
    state: str = "zero",
    coupling: float = 1.0,
    anisotropy: float = 1.0,
    field: float = 1.0,
    repeat: int = 1,
) -> QuantumCircuit:
    """The time evolution of a spin chain, with Pauli matrices (not spin-½ operators) in H.

    Args:
        qubits: the length of the chain.
        time: the evolution time; it may be negative.
        steps: the number of Trotter steps. At time 0 it may be 0, which only prepares the state.
        model: "heisenberg" or "xxz" for H = J Σ (XX + YY + Δ ZZ), as 2·steps + 1 half layers of
            one gate a bond with the even bonds first and last; "ising" for H = J Σ ZZ + h Σ X to
            second order; "kicked-ising" for a layer of X rotations and one of ZZ each step.
        periodic: whether a bond joins the last qubit to the first.
        state: "zero", "neel" (odd qubits in |1⟩), "domain-wall" (the lower half in |1⟩), or a
            bit string in Qiskit's order, with qubit 0 on the right.
        coupling: J.
        anisotropy: Δ.
        field: h.
        repeat: how many times the evolution is applied, for stacking a denoised block.

    Returns:
        The circuit: X gates that prepare the state, then the evolution, and no measurement.

    Raises:
        InputError: for an unknown model or state, a bad number, or a circuit beyond the limits.

    Example:
        >>> from pec_denoiser import trotter_circuit
        >>> dict(trotter_circuit(3, time=1.0, steps=2, model="kicked-ising").count_ops())
        {'rx': 6, 'rzz': 6}
    """
    fewest_steps = 0 if isinstance(time, Real) and time == 0 else 1
    counts = ("qubits", qubits, 2), ("steps", steps, fewest_steps), ("repeat", repeat, 1)
    for name, count, least in counts:
        if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
            raise InputError(f"'{name}' must be a whole number of at least {least}, not {count!r}.")
    numbers = {"time": time, "coupling": coupling, "anisotropy": anisotropy, "field": field}
    for name, number in numbers.items():
        if not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(f"'{name}' must be a finite number, not {number!r}.")
    if qubits > MAX_QUBITS or 2 * qubits * steps * repeat > MAX_GATES:
        raise InputError(
            f"{qubits:,} qubits and {steps * repeat:,} steps pass the limits of {MAX_QUBITS:,} "
            f"qubits and {MAX_GATES:,} gates. Use a shorter chain or fewer steps."
        )
    kind = str(model).lower()
    if kind not in get_args(Model):
        raise InputError(f"There is no model '{model}'. {suggestion(kind, get_args(Model))}")

    circuit = QuantumCircuit(qubits, name=kind)
    for qubit in flipped_qubits(state, qubits):
        circuit.x(qubit)
    bonds = [
        (q, (q + 1) % qubits) for q in range(qubits if periodic and qubits > 2 else qubits - 1)
    ]
    closing = [bonds.pop()] if len(bonds) == qubits and qubits % 2 else []
    layers = [layer for layer in (bonds[::2], closing, bonds[1::2]) if layer]
    for _ in range(repeat if steps else 0):
        if kind in ("heisenberg", "xxz"):
            _exchange(circuit, layers, steps, coupling * time / steps, anisotropy)
        else:
            kicks = [1.0] * steps + [0.0] if kind != "ising" else [0.5, *[1.0] * (steps - 1), 0.5]
            for index, share in enumerate(kicks):
                if share:
                    circuit.rx(2 * field * share * time / steps, range(qubits))
                for bond in (bond for layer in layers for bond in layer if index < steps):
                    circuit.rzz(2 * coupling * time / steps, *bond)
    return circuit


def _exchange(
    circuit: QuantumCircuit,
    layers: list[list[tuple[int, int]]],
    steps: int,
    angle: float,
    anisotropy: float,
) -> None:
    """A step is e^(A/2) e^(B/2) e^(B/2) e^(A/2) over the layers. Equal neighbours are merged."""
    order = [*range(len(layers)), *reversed(range(len(layers)))] * steps
    runs: list[list[int]] = []
    for layer in order:
        if runs and runs[-1][0] == layer and (len(layers) > 1 or runs[-1][1] < 2):
            runs[-1][1] += 1
        else:
            runs.append([layer, 1])
    gates = {}
    for halves in (1, 2):
        turn = angle * halves
        parts = (RXXGate(turn), RYYGate(turn), RZZGate(turn * anisotropy))
        gates[halves] = UnitaryGate(np.linalg.multi_dot([part.to_matrix() for part in parts]))
    for layer, halves in runs:
        for bond in layers[layer]:
            circuit.append(gates[halves], bond)


def flipped_qubits(state: str, qubits: int) -> list[int]:
    """The qubits that are in |1⟩ in a named state or a bit string."""
    name = str(state).lower().replace("_", "-").replace(" ", "-").replace("é", "e")
    states = {"zero": range(0), "neel": range(1, qubits, 2), "domain-wall": range(qubits // 2)}
    if name in states:
        return list(states[name])
    if not name or set(name) - {"0", "1"}:
        raise InputError(f"There is no state '{state}'. {suggestion(name, states)}")
    if len(name) != qubits:
        raise InputError(f"The state '{state}' has {len(name)} bits, but the chain has {qubits}.")
    return [qubit for qubit, bit in enumerate(reversed(name)) if bit == "1"]

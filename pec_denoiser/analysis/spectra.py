"""Properties of a channel's full 4^n × 4^n Pauli transfer matrix, for a few qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit
from scipy.special import entr

from pec_denoiser.aliases import BackendLike
from pec_denoiser.analysis.channel import CircuitChannel, stacks_of
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import noisy_channels
from pec_denoiser.operators.channels import adjoint


def spectrum(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: int = 1,
    denoiser_only: bool = False,
    layout: Sequence[int] | None = None,
) -> np.ndarray:
    """The eigenvalues of the circuit as a channel. Noise pulls them inside the unit circle.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        stack: how many times the circuit and its denoiser are applied.
        denoiser_only: take the noisy denoiser alone, without the circuit before it.
        layout: the device's qubit for each of the circuit's.

    Returns:
        The 4^n complex eigenvalues, the largest in modulus first.

    Raises:
        InputError: for bad input, a denoiser of another circuit, or too many qubits for the memory.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> abs(analysis.spectrum(circuit, depolarizing(0.01)))[:3].round(3)
        array([1.   , 0.979, 0.979])
    """
    matrix = _matrix("spectrum", circuit, backend, denoiser, stack, denoiser_only, layout)
    values = scipy.linalg.eigvals(matrix.T, overwrite_a=True, check_finite=False)
    return values[np.argsort(-np.abs(values), kind="stable")]


def entropy(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: int = 1,
    denoiser_only: bool = False,
    layout: Sequence[int] | None = None,
) -> float:
    """The operator entanglement of the circuit as a channel, between the halves of the chain.

    Write the channel as Σ s_k A_k ⊗ B_k, with orthonormal superoperators A_k on the qubits
    below n // 2 and B_k on the others. The entropy is −Σ w_k ln w_k for w_k = s_k² / Σ s². It
    is defined for a denoiser too, whose Choi matrix is not positive. For an ideal circuit it is
    twice the operator entanglement of the unitary.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        stack: how many times the circuit and its denoiser are applied.
        denoiser_only: take the noisy denoiser alone, without the circuit before it.
        layout: the device's qubit for each of the circuit's.

    Returns:
        The entropy in nats.

    Raises:
        InputError: as for `spectrum`, and for a transpiled circuit or one with idle qubits.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> round(analysis.entropy(circuit, depolarizing(0.01)), 3)
        1.626
    """
    matrix = _matrix("entropy", circuit, backend, denoiser, stack, denoiser_only, layout)
    low = 4 ** (circuit.num_qubits // 2)
    high = len(matrix) // low
    across = matrix.reshape(high, low, high, low).transpose(1, 3, 0, 2).reshape(low**2, high**2)
    squares = scipy.linalg.eigvalsh((across @ across.T).T, overwrite_a=True, check_finite=False)
    weights = np.maximum(squares, 0)
    return float(entr(weights / weights.sum()).sum())


def _matrix(
    quantity: str,
    circuit: QuantumCircuit,
    backend: Any,
    denoiser: Denoiser | None,
    stack: int,
    denoiser_only: bool,
    layout: Sequence[int] | None,
) -> np.ndarray:
    """The Pauli transfer matrix, with the permutation of any routing undone."""
    (count,) = stacks_of(stack, many=False)
    channel = CircuitChannel(quantity, circuit, backend, denoiser, count, layout)
    width = channel.width
    if quantity == "entropy" and width != circuit.num_qubits:
        raise InputError("Not all of the circuit's qubits are used. Leave the idle ones out.")
    stacked = channel.stacked(count)
    compiled = stacked.compiled
    ends = [end for end in compiled.ends if end >= 0]
    starts = list(range(width))
    channels = noisy_channels(stacked.blocks)
    if denoiser_only:
        walls = channel.denoiser_channels(compiled)
        if len(walls) != 1 or count > 1:
            raise InputError(
                "`denoiser_only` needs a sampled denoiser of one segment, and no stacking."
            )
        channels, starts = walls[0], ends
    matrix = Propagator(adjoint(channels), width).apply(np.eye(4**width), overwrite=True)
    axes = [width - 1 - q for q in ends[::-1]] + [2 * width - 1 - q for q in starts[::-1]]
    return matrix.reshape([4] * 2 * width).transpose(axes).reshape(matrix.shape)

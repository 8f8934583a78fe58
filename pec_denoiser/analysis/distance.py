"""The distance ε of a noisy or denoised circuit from the ideal one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.aliases import BackendLike
from pec_denoiser.analysis.channel import CircuitChannel, integers, stacks_of
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.distance import Distance, distance


def epsilon(
    circuit: QuantumCircuit,
    backend: BackendLike | None = None,
    *,
    denoiser: Denoiser | None = None,
    stack: int = 1,
    exact: bool | None = None,
    seed: int = 0,
    layout: Sequence[int] | None = None,
) -> Distance:
    """ε = ‖C − D̃C̃‖² / 4^n: the mean squared error of all Paulis.

    C is the ideal circuit as a channel, C̃ the noisy one and D̃ the noisy denoiser, if any.

    Args:
        circuit: the circuit, without its denoiser.
        backend: whose noise to apply; None for the ideal circuit.
        denoiser: a sampled denoiser to apply after the circuit, with noise of its own.
        stack: how many times the circuit and its denoiser are applied.
        exact: whether to take the full trace, or to estimate it from random probes. The default is
            the trace up to 6 qubits. Its cost grows 16-fold with each qubit.
        seed: picks the probes, which are never those of a fit.
        layout: the device's qubit for each of the circuit's.

    Returns:
        The pair `(value, error)`. The standard error is 0 for the exact trace.

    Raises:
        InputError: for bad input, a denoiser of another circuit, or too many qubits for the memory.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> value, error = analysis.epsilon(circuit, depolarizing(0.01))
        >>> round(value, 5), error
        (0.00042, 0.0)
    """
    (count,) = stacks_of(stack, many=False)
    integers(seed, "seed", 0, 2**64, many=False)
    channel = CircuitChannel("epsilon", circuit, backend, denoiser, count, layout)
    # The second entry sets this stream of random numbers apart from that of a fit.
    rng = np.random.default_rng([seed, 0xA])
    return distance(channel.stacked(count).blocks, channel.width, rng, exact=exact)

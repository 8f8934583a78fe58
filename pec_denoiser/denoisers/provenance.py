"""Recording what a denoiser was fitted for, and noticing when it meets something else."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer
from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.validation import Frozen
from pec_denoiser.errors import InputError
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import expected_errors


class Provenance(Frozen):
    """What a denoiser was fitted for.

    Attributes:
        fewest_gates: that of `Compiled`. A circuit is compiled with it when this denoiser is used.
    """

    backend: str
    calibrated: str | None
    qubits: list[int] = Field(min_length=1)
    layout: list[int] | None
    circuit: list[str] = Field(min_length=1)
    two_qubit_gates: list[int] = Field(min_length=1)
    expected_errors: float
    noise_signature: list[float]
    observables: list[str]
    shots: int | None
    window: int | None
    fewest_gates: bool = False

    @model_serializer(mode="wrap")
    def _without_later_key(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A table that does not need `fewest_gates` stays readable by releases that lack it."""
        return {k: v for k, v in dump(self).items() if k != "fewest_gates" or v}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle of version 0.2 lacks `fewest_gates`."""
        super().__setstate__(state | {"__dict__": {"fewest_gates": False} | state["__dict__"]})

    def layout_for(
        self, circuit: QuantumCircuit, backend: str, width: int | None = None
    ) -> list[int] | None:
        """The layout of the fit, if `circuit`, or `width` of its qubits, can take it here."""
        fits = circuit.layout is None and len(self.layout or ()) == (width or circuit.num_qubits)
        return self.layout if fits and self.backend == backend else None


def provenance(
    compiled: NoisyCircuit,
    *,
    observables: Sequence[str] = (),
    shots: int | None = None,
    window: int | None = None,
) -> Provenance:
    device = compiled.device
    errors, signature = _noise_summary(compiled, len(compiled.segments))
    return Provenance(
        backend=device.name,
        calibrated=device.calibrated,
        qubits=list(device.qubits),
        layout=compiled.layout,
        circuit=[segment.fingerprint for segment in compiled.segments],
        two_qubit_gates=[segment.pair_gates for segment in compiled.segments],
        expected_errors=errors,
        noise_signature=signature,
        observables=list(observables),
        shots=shots,
        window=window,
        fewest_gates=compiled.fewest_gates,
    )


def _noise_summary(compiled: NoisyCircuit, segments: int) -> tuple[float, list[float]]:
    """The mean number of errors in a shot, and numbers that change whenever the noise does.

    Unlike a hash, these can be compared with a tolerance for rounding.
    """
    blocks = [block for part in compiled.segment_blocks[:segments] for block in part]
    signature = sum(
        projection(block.noisy - block.ideal, sum((k + 1) * q for k, q in enumerate(block.qubits)))
        for block in blocks
    )
    return expected_errors(blocks), [signature, projection(compiled.readout.bit_one, 0)]


def projection(values: np.ndarray, offset: float) -> float:
    """A number that changes with any of `values`."""
    return float(values.ravel() @ np.cos(offset + np.arange(values.size) ** 2))


def check_match(fitted: Provenance, compiled: NoisyCircuit) -> list[str]:
    """Refuse another circuit, and return warnings about other noise.

    The circuit may repeat the fitted one several times, which is how blocks are stacked.
    """
    prints = [segment.fingerprint for segment in compiled.segments]
    repeats = len(prints) // len(fitted.circuit)
    if prints != fitted.circuit * repeats or compiled.width != len(fitted.qubits):
        gates = sum(segment.pair_gates for segment in compiled.segments)
        alike = gates == sum(fitted.two_qubit_gates) and compiled.width == len(fitted.qubits)
        raise InputError(
            f"The denoiser was fitted for another circuit, of {len(fitted.qubits)} qubits and "
            f"{sum(fitted.two_qubit_gates)} two-qubit gates; this one "
            + ("differs in its gates or angles" if alike else f"has {compiled.width} and {gates}")
            + ". Only the input state may differ. Fit again, or for a wider chain use `transfer`."
        )
    errors, signature = _noise_summary(compiled, len(fitted.circuit))
    device = compiled.device
    then = [fitted.expected_errors, *fitted.noise_signature]
    if len(then) == 3 and np.allclose([errors, *signature], then, rtol=1e-6, atol=1e-9):
        return []
    if fitted.backend == device.name and fitted.calibrated != device.calibrated:
        cause = (
            f"The calibration has changed since the fit ({fitted.calibrated} → {device.calibrated})"
        )
    else:
        cause = "The denoiser was fitted for other noise"
    return [
        f"{cause}: it expects {fitted.expected_errors:.4g} gate errors a shot on {fitted.backend}, "
        f"and {device.name} now gives {errors:.4g}"
        + (", with other readout errors" if not np.isclose(signature[-1], then[-1]) else "")
        + ". The predicted bias counts this mismatch; fit again to remove it."
    ]

"""Any backend that a user can pass, with the noise that is assumed for it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.compiled import Placement, place_circuits
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.gates import Gates, choose_gates
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import AerNoise, error_width, noisy_places, trimmed
from pec_denoiser.noise.depolarizing import Depolarizing
from pec_denoiser.noise.noisy import NoisyCircuit, with_noise
from pec_denoiser.noise.published import PublishedNoise

#: Aer's methods that run any noisy dynamic circuit. Any other is left for Aer to replace.
_GENERAL_METHODS = ("statevector", "density_matrix", "matrix_product_state", "tensor_network")


def _simulator_options(backend: Any) -> dict[str, Any]:
    if not isinstance(backend, AerBackend):
        return {}
    return {
        name: value
        for name, value in backend.options.items()
        if name in ("device", "precision")
        or name.startswith(("matrix_product", "mps_"))
        or (name == "method" and value in _GENERAL_METHODS)
    }


class Backend(Chip):
    """A chip whose noise is the user's Aer model, or else what it publishes.

    It reads its source once, and so serves one call. `current` gives one for the next.
    """

    #: Whether a user holds it between calls, during which its source may change.
    held = False

    def __init__(self, backend: Any) -> None:
        if isinstance(backend, NoiseModel):
            backend = AerSimulator(noise_model=backend)
        if not isinstance(backend, Depolarizing | BackendV2):
            raise InputError(
                f"The backend is a {type(backend).__name__}. Pass depolarizing(p), an "
                "AerSimulator, an Aer NoiseModel, or a Qiskit BackendV2, fake or real."
            )
        super().__init__(backend)
        self._noises: dict[Hashable, AerNoise] = {}

    @staticmethod
    def of(backend: Any) -> Backend:
        if not isinstance(backend, Backend):
            return Backend(backend)
        return backend.current() if backend.held else backend

    def current(self) -> Backend:
        """The backend with the figures and the noise model that its source has now."""
        return Backend(self.source)

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The user's own noise model, or None if the noise comes from calibration data."""
        if isinstance(self.source, Depolarizing):
            return self.source.noise_model
        is_aer = isinstance(self.source, AerBackend)
        model = self.source.options.get("noise_model") if is_aer else None
        if model is None and not self.remote and (is_aer or self.target is None):
            return Depolarizing(0).noise_model
        return model

    @property
    def noisy_labels(self) -> set[str]:
        model = self.noise_model
        return set(model.noise_instructions) - set(model.basis_gates) if model else set()

    def place(self, circuits: Sequence[QuantumCircuit], **options: Any) -> Placement:
        """Put circuits on the same qubits, with the options of `place_circuits`."""
        return place_circuits(circuits, self, **options)

    def with_noise(self, placement: Placement) -> list[NoisyCircuit]:
        """The circuits as they run without a calibration, under the noise that is assumed."""
        noise = self.noise(placement.device)
        noise.require_known()
        return [with_noise(compiled, noise) for compiled in placement.plain()]

    def compile(
        self, circuit: QuantumCircuit, *, observed: Collection[int] = (), **options: Any
    ) -> NoisyCircuit:
        """`place` and `with_noise` for one circuit."""
        return self.with_noise(self.place([circuit], observed=[observed], **options))[0]

    def noise(self, device: Device) -> AerNoise:
        """The noise on the qubits in use."""
        # A noise holds its device, whose gates differ between plain and twirled circuits.
        key = device.qubits, device.gates.fixed_pulses, device.gates.variable
        if key not in self._noises:
            if self.noise_model is None:
                noise: AerNoise = PublishedNoise(device, self)
            else:
                noise = AerNoise(device, trimmed(self.noise_model, device.qubits))
            noise.simulator_options = _simulator_options(self.source)
            self._noises[key] = noise
        return self._noises[key]

    def _gates(self, target: Target | None, qubits: tuple[int, ...]) -> Gates:
        """A simulator without a device's target takes its gates from its noise model."""
        if target is not None and not self.wired:
            return super()._gates(target, qubits)
        assert self.noise_model is not None
        model = trimmed(self.noise_model, qubits)
        if isinstance(self.source, Depolarizing) or model.is_ideal():
            native = frozenset(Depolarizing(0).noise_model.basis_gates)
            return Gates(native, native, ("u",), None, "unitary", {})
        noisy = [n for n in model.noise_instructions if n != "unitary" or error_width(model, n) > 1]
        directions = noisy_places(model)
        if target is not None:
            edges = frozenset(target.get(self.entanglers[0], ()) if self.entanglers else ())
            directions = {n: directions.get(n, edges) & edges or edges for n in model.basis_gates}
        return choose_gates(model.basis_gates, noisy, directions, on_device=False, wired=self.wired)

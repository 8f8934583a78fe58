"""A backend, cut down to the qubits in use and numbered from 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit.circuit import Instruction, Measure, Reset
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from pec_denoiser.errors import InputError
from pec_denoiser.model.calibration import CalibratedNoise
from pec_denoiser.model.gates import FIXED_ENTANGLERS, Gates, choose_gates
from pec_denoiser.model.noise import (
    Depolarizing,
    Noise,
    error_ids,
    noisy_places,
    trimmed,
)
from pec_denoiser.model.targets import explicit_target, local_target, timing_of
from pec_denoiser.model.timing import Timing

#: A coupler or qubit whose reported error reaches this is treated as dead.
DEAD = 0.5
#: The modules of Aer's backends, GenericBackendV2, BasicSimulator and IBM's fake devices.
_SIMULATORS = (
    "qiskit_aer.backends.",
    "qiskit.providers.fake_provider.",
    "qiskit.providers.basic_provider.",
    "qiskit_ibm_runtime.fake_provider.",
)


@dataclass(frozen=True, eq=False)
class Device:
    """What compiling and fitting need to know of a backend.

    Attributes:
        name: the backend's name.
        identity: equal for two devices only if their noise comes from the same source.
        qubits: the backend's number for each qubit in use.
        size: how many qubits a submitted circuit has.
        timing: durations, where the backend has them; idle time is then made explicit.
        control_flow: whether `if_test` runs.
        reset: the instruction that resets a qubit mid-circuit, if there is one.
        measure: the instruction that measures a qubit mid-circuit.
        paper_model: whether a denoiser's measuring branch gets the two-qubit noise as well.
        remote: whether circuits go to a device rather than to a simulator here.
        calibrated: the date of the calibration data, if any.
        simulator_options: the user's choices on an `AerSimulator`, such as its method.
    """

    name: str
    identity: str
    qubits: tuple[int, ...]
    size: int
    noise: Noise
    gates: Gates
    timing: Timing | None
    control_flow: bool
    reset: Instruction | None
    measure: Instruction
    paper_model: bool
    remote: bool
    calibrated: str | None
    simulator_options: dict[str, Any]

    @property
    def width(self) -> int:
        return len(self.qubits)


class Backend:
    """Any backend that a user can pass, behind one face."""

    def __init__(self, backend: Any) -> None:
        if isinstance(backend, NoiseModel):
            backend = AerSimulator(noise_model=backend)
        if not isinstance(backend, Depolarizing | BackendV2):
            raise InputError(
                f"The backend is a {type(backend).__name__}. Pass depolarizing(p), an "
                "AerSimulator, an Aer NoiseModel, or a fake or real IBM backend."
            )
        self.source = backend
        self.name: str = repr(backend) if isinstance(backend, Depolarizing) else backend.name
        #: The device's description, or None for a simulator that couples every pair of qubits.
        self.target: Target | None = None
        self.ibm = any(base.__name__ == "IBMBackend" for base in type(backend).__mro__)
        #: Whether this is a device, whose shots cost money and are not simulated here.
        self.remote = not _is_simulator(backend)
        if self.remote or getattr(backend, "coupling_map", None) is not None:
            self.target = explicit_target(backend)
        self._devices: dict[tuple[int, ...], Device] = {}

    @staticmethod
    def of(backend: Any) -> Backend:
        return backend if isinstance(backend, Backend) else Backend(backend)

    @cached_property
    def properties(self) -> Any:
        """IBM's calibration data, or None."""
        # Other providers use the same attribute for other things.
        modules = (base.__module__ for base in type(self.source).__mro__)
        if not any(module.startswith("qiskit_ibm_runtime.") for module in modules):
            return None
        return self.source.properties()

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The user's own noise model, or None if the noise comes from calibration data."""
        if isinstance(self.source, Depolarizing):
            return self.source.noise_model
        if isinstance(self.source, AerSimulator):
            return self.source.options.noise_model or Depolarizing(0).noise_model
        if self.target is None:
            raise InputError(
                f"The backend '{self.name}' has neither a noise model nor calibration data. "
                "Use an AerSimulator with a noise model."
            )
        return None

    @cached_property
    def qubit_errors(self) -> dict[int, tuple[float, float]]:
        """The one-qubit gate error and the readout error of every qubit that works."""
        assert self.target is not None
        faulty = set(self.properties.faulty_qubits()) if self.properties else set()
        errors = {
            qubit: (self._error("sx", (qubit,)), self._error("measure", (qubit,)))
            for qubit in range(self.target.num_qubits)
            if qubit not in faulty
        }
        return {qubit: pair for qubit, pair in errors.items() if max(pair) < DEAD}

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """The gate error of every coupler that works, between qubits that work."""
        assert self.target is not None
        names = [name for name in (*FIXED_ENTANGLERS, "rzz") if name in self.target]
        errors: dict[frozenset[int], float] = {}
        for name in names:
            for pair in self.target[name]:
                error = self._error(name, pair)
                errors[frozenset(pair)] = max(error, errors.get(frozenset(pair), 0.0))
        alive = self.qubit_errors.keys()
        return {pair: error for pair, error in errors.items() if error < DEAD and pair <= alive}

    def _error(self, name: str, qubits: tuple[int, ...]) -> float:
        assert self.target is not None
        found = self.target[name].get(qubits) if name in self.target else None
        return (found.error if found else None) or 0.0

    def device(self, qubits: Sequence[int]) -> Device:
        """The backend as seen from `qubits`."""
        key = tuple(qubits)
        if key not in self._devices:
            self._devices[key] = self._restricted(key)
        return self._devices[key]

    def _restricted(self, qubits: tuple[int, ...]) -> Device:
        target = None if self.target is None else local_target(self.target, qubits)
        if self.noise_model is not None:
            noise = Noise(trimmed(self.noise_model, qubits))
        else:
            assert target is not None
            listed: list[dict[str, Any]] = [
                self.properties.qubit_property(q) if self.properties else {} for q in qubits
            ]
            noise = CalibratedNoise(target, listed)
        offered = self.target.operation_names if self.target else ("if_else", "reset")

        def mid_circuit(name: str, plain: Instruction) -> Instruction:
            # Aer cannot run IBM's dedicated mid-circuit instructions.
            special = self.remote and target and len(target.get(name, ())) == len(qubits)
            return target.operation_from_name(name) if target and special else plain

        model = noise.model
        own = isinstance(self.source, AerSimulator)
        date = getattr(self.properties, "last_update_date", None)
        return Device(
            name=self.name,
            identity=repr((self.name, qubits, date, model.basis_gates, own and error_ids(model))),
            qubits=qubits,
            size=self.target.num_qubits if self.target else max(qubits) + 1,
            noise=noise,
            gates=self._gates(noise, target),
            timing=timing_of(target) if target else None,
            control_flow="if_else" in offered,
            reset=mid_circuit("reset_2", Reset()) if "reset" in offered else None,
            measure=mid_circuit("measure_2", Measure()),
            paper_model=isinstance(self.source, Depolarizing),
            remote=self.remote,
            calibrated=date.isoformat() if date else None,
            simulator_options=_simulator_options(self.source),
        )

    def _gates(self, noise: Noise, target: Target | None) -> Gates:
        model = noise.model
        if isinstance(self.source, Depolarizing) or (target is None and model.is_ideal()):
            native = frozenset(Depolarizing(0).noise_model.basis_gates)
            return Gates(native, native, ("u",), None, "unitary", {})
        if target is None:
            noisy = [
                n for n in model.noise_instructions if n != "unitary" or noise.error_width(n) > 1
            ]
            return choose_gates(model.basis_gates, noisy, noisy_places(model), on_device=False)
        assert self.target is not None
        names = self.target.operation_names
        directions = {name: frozenset(target.get(name, ())) for name in names}
        return choose_gates(names, names, directions, on_device=True)


def _is_simulator(backend: Any) -> bool:
    """Whether the backend's `run` is a known simulator's. With any other it may be a device."""
    if isinstance(backend, Depolarizing):
        return True
    owner = next(base for base in type(backend).__mro__ if "run" in vars(base))
    return owner.__module__.startswith(_SIMULATORS)


def _simulator_options(backend: Any) -> dict[str, Any]:
    if not isinstance(backend, AerSimulator):
        return {}
    return {
        name: value
        for name, value in backend.options.items()
        if name in ("method", "device", "precision") or name.startswith(("matrix_product", "mps_"))
    }

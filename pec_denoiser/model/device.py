"""A backend, cut down to the qubits in use and numbered from 0."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qiskit.circuit import Instruction, Measure, Reset
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from pec_denoiser.errors import InputError
from pec_denoiser.model.calibration import CalibratedNoise
from pec_denoiser.model.connection import Reconnecting
from pec_denoiser.model.crosstalk import layer_excess, static_zz
from pec_denoiser.model.gates import VARIABLE_ENTANGLERS, Gates, choose_gates, entanglers_among
from pec_denoiser.model.noise import (
    Depolarizing,
    Noise,
    error_ids,
    noisy_places,
    trimmed,
)
from pec_denoiser.model.targets import (
    explicit_target,
    figures_of,
    gate_names,
    is_wired_simulator,
    local_target,
    reported,
    timing_of,
    unpublished,
)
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
#: Aer's methods that run any noisy dynamic circuit. Any other is left for Aer to replace.
_GENERAL_METHODS = ("statevector", "density_matrix", "matrix_product_state", "tensor_network")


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
        unpublished: the kinds of error that a real device gives no figure for.
        static_zz: on a real IBM device, the ZZ shift in hertz of each coupler that has one listed.
        layer_excess: on one, the error of gates in a layer over that of the same gates alone.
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
    unpublished: tuple[str, ...] = ()
    static_zz: dict[tuple[int, int], float] = field(default_factory=dict)
    layer_excess: float | None = None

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
                "AerSimulator, an Aer NoiseModel, or a Qiskit BackendV2, fake or real."
            )
        self.source: Any = backend
        self.name: str = repr(backend) if isinstance(backend, Depolarizing) else backend.name
        #: The device's description, or None for a simulator that couples every pair of qubits.
        self.target: Target | None = None
        self.ibm = any(base.__name__ == "IBMBackend" for base in type(backend).__mro__)
        #: Whether this is a device, whose shots cost money and are not simulated here.
        self.remote = not _is_simulator(backend)
        #: Whether this is a simulator that has couplers, and its gates from its noise model.
        self.wired = not self.remote and is_wired_simulator(backend)
        generic = not self.remote and isinstance(backend, AerBackend | BasicSimulator)
        if isinstance(backend, BackendV2) and not (generic and backend.coupling_map is None):
            self.target = explicit_target(backend)
        self._devices: dict[tuple[int, ...], Device] = {}

    def __getstate__(self) -> dict[str, Any]:
        """IBM's backend holds the token, so a pickle says only how to connect again."""
        connected = self.ibm and self.source is not None
        return vars(self) | ({"source": Reconnecting(self.source)} if connected else {})

    def __copy__(self) -> Backend:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Backend:
        """A device is shared with the copy. IBM's own deep copy would lose `calibration_id`."""
        if self.remote:
            memo[id(self.source)] = self.source
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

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
        own = self.source.options.get("noise_model") if self._is_aer else None
        if own is None and not self.remote and (self._is_aer or self.target is None):
            return Depolarizing(0).noise_model
        return own

    @property
    def _is_aer(self) -> bool:
        return isinstance(self.source, AerBackend)

    @cached_property
    def qubit_errors(self) -> dict[int, tuple[float, float]]:
        """The one-qubit gate error and the readout error of every qubit that works."""
        target = self.target
        assert target is not None
        faulty = set(self.properties.faulty_qubits()) if self.properties else set()
        pulses = ["sx"] if "sx" in target else gate_names(target, 1)
        errors = {
            qubit: (
                max((self._error(name, (qubit,)) or 0.0 for name in pulses), default=0.0),
                self._error("measure", (qubit,)) or 0.0,
            )
            for qubit in range(target.num_qubits)
            if qubit not in faulty and ("measure" not in target or (qubit,) in target["measure"])
        }
        return {qubit: pair for qubit, pair in errors.items() if max(pair) < DEAD}

    @cached_property
    def entanglers(self) -> list[str]:
        """The target's two-qubit gates that circuits are compiled into."""
        assert self.target is not None
        return entanglers_among(gate_names(self.target, 2))

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """The gate error of every coupler that works, between qubits that work."""
        assert self.target is not None
        # Where there is a fixed entangler, only RZZ is used beside it, and only on its couplers.
        names = [name for name in self.entanglers if name not in VARIABLE_ENTANGLERS]
        names = names or self.entanglers[:1]
        errors: dict[frozenset[int], float] = {}
        for name in names:
            for pair, error in self._working_gates[name].items():
                errors[frozenset(pair)] = max(error, errors.get(frozenset(pair), 0.0))
        for pair, error in self._working_gates.get("rzz", {}).items():
            if frozenset(pair) in errors:
                errors[frozenset(pair)] = max(error, errors[frozenset(pair)])
        return {pair: error for pair, error in errors.items() if pair <= self.qubit_errors.keys()}

    @cached_property
    def _working_gates(self) -> dict[str, dict[tuple[int, ...], float]]:
        """For each two-qubit gate, the ordered pairs on which it works, with its error there."""
        assert self.target is not None
        listed = {
            name: {pair: self._error(name, pair) for pair in self.target[name]}
            for name in gate_names(self.target, 2)
        }
        # On a device that lists its errors, a gate without one is unknown and not perfect.
        lists = any(error is not None for n in self.entanglers for error in listed[n].values())
        blank = DEAD if self.remote and lists else 0.0
        return {
            name: {p: e or 0.0 for p, e in errors.items() if (blank if e is None else e) < DEAD}
            for name, errors in listed.items()
        }

    def works(self, name: str, pair: tuple[int, ...]) -> bool:
        """Whether a two-qubit gate of the target can be used on `pair`, in that order."""
        return frozenset(pair) in self.coupler_errors and pair in self._working_gates.get(name, ())

    def _error(self, name: str, qubits: tuple[int, ...]) -> float | None:
        assert self.target is not None
        found = reported(self.target, name, qubits)
        return found.error if found else None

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
            noise = CalibratedNoise(target, listed, real=self.remote, ibm=self.ibm)
        offered = ("if_else", "reset")
        if self.target and not self.wired:
            offered = self.target.operation_names

        def mid_circuit(name: str, plain: Instruction) -> Instruction:
            # Aer cannot run IBM's dedicated mid-circuit instructions.
            special = self.remote and target and len(target.get(name, ())) == len(qubits)
            return target.operation_from_name(name) if target and special else plain

        model = noise.model
        date = getattr(self.properties, "last_update_date", None)
        source: object = self._is_aer and error_ids(model)
        if target and self.noise_model is None and date is None:
            source = figures_of(target)
        extras = self.properties if self.ibm else None
        return Device(
            name=self.name,
            identity=repr((self.name, qubits, date, model.basis_gates, source)),
            qubits=qubits,
            size=self.target.num_qubits if self.target else max(qubits) + 1,
            noise=noise,
            gates=self._gates(noise, target, qubits),
            timing=timing_of(target) if target else None,
            control_flow="if_else" in offered,
            reset=mid_circuit("reset_2", Reset()) if "reset" in offered else None,
            measure=mid_circuit("measure_2", Measure()),
            paper_model=isinstance(self.source, Depolarizing),
            remote=self.remote,
            calibrated=date.isoformat() if date else None,
            simulator_options=_simulator_options(self.source),
            unpublished=self._unpublished(target) if target else (),
            static_zz=static_zz(extras, qubits, self.coupler_errors) if extras else {},
            layer_excess=layer_excess(extras, len(qubits), self.coupler_errors) if extras else None,
        )

    def _unpublished(self, target: Target) -> tuple[str, ...]:
        """The kinds of error that a real device lists no figure for. Too many are refused."""
        if not self.remote or self.noise_model is not None:
            return ()
        missing = unpublished(target, self.entanglers)
        unknown = "two-qubit gate" in missing or {"one-qubit gate", "readout"} <= set(missing)
        # Subclasses bring gate noise of their own, or only lay out the circuits to learn it.
        if unknown and type(self) is Backend:
            raise InputError(
                f"{self.name} publishes no {' or '.join(missing)} errors, so its noise is unknown "
                "and cannot be cancelled. Put measured errors into its Target with "
                "update_instruction_properties, or pass learned noise with with_learned_noise."
            )
        return missing

    def _gates(self, noise: Noise, target: Target | None, qubits: tuple[int, ...]) -> Gates:
        model = noise.model
        from_model = target is None or self.wired
        if isinstance(self.source, Depolarizing) or (from_model and model.is_ideal()):
            native = frozenset(Depolarizing(0).noise_model.basis_gates)
            return Gates(native, native, ("u",), None, "unitary", {})
        if target is None or self.wired:
            noisy = [
                n for n in model.noise_instructions if n != "unitary" or noise.error_width(n) > 1
            ]
            directions = noisy_places(model)
            if target is not None:
                edges = frozenset(target.get(self.entanglers[0], ()) if self.entanglers else ())
                directions = {
                    n: directions.get(n, edges) & edges or edges for n in model.basis_gates
                }
            return choose_gates(
                model.basis_gates, noisy, directions, on_device=False, wired=self.wired
            )
        assert self.target is not None
        names = [*gate_names(self.target, 1), *gate_names(self.target, 2)]
        directions = {
            name: frozenset((a, b) for a, b in target.get(name, ()) if (qubits[a], qubits[b]) in at)
            for name, at in self._working_gates.items()
        }
        return choose_gates(
            names, names, directions, on_device=True, entangling=target.num_qubits > 1
        )


def _is_simulator(backend: Any) -> bool:
    """Whether the backend's `run` is a known simulator's. With any other it may be a device."""
    if isinstance(backend, Depolarizing):
        return True
    owner = next(base for base in type(backend).__mro__ if "run" in vars(base))
    return owner.__module__.startswith(_SIMULATORS)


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

"""A backend's qubits and couplers, on which circuits are placed."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from qiskit.circuit import Instruction, Measure, Reset
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend

from pec_denoiser._util.ibm_account import Reconnecting
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.gates import VARIABLE_ENTANGLERS, Gates, choose_gates, entanglers_among
from pec_denoiser.circuits.targets import (
    explicit_target,
    gate_names,
    is_wired_simulator,
    local_target,
    reported,
    timing_of,
)

#: A coupler or qubit whose reported error reaches this is no better than a coin, and is not used.
DEAD = 0.5
#: The modules of Aer's backends, GenericBackendV2, BasicSimulator and IBM's fake devices.
_SIMULATORS = (
    "qiskit_aer.backends.",
    "qiskit.providers.fake_provider.",
    "qiskit.providers.basic_provider.",
    "qiskit_ibm_runtime.fake_provider.",
)


class Chip:
    """Which qubits, couplers and gates of a backend work, and how well by its own account."""

    def __init__(self, backend: Any) -> None:
        self.source: Any = backend
        self.name: str = backend.name if isinstance(backend, BackendV2) else repr(backend)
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

    def __getstate__(self) -> dict[str, Any]:
        """IBM's backend holds the token, so a pickle says only how to connect again."""
        connected = self.ibm and self.source is not None
        return vars(self) | ({"source": Reconnecting(self.source)} if connected else {})

    def __copy__(self) -> Chip:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Chip:
        """A device is shared with the copy. IBM's own deep copy would lose `calibration_id`."""
        if self.remote:
            memo[id(self.source)] = self.source
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @cached_property
    def properties(self) -> Any:
        """IBM's calibration data, or None."""
        # Other providers use the same attribute for other things.
        modules = (base.__module__ for base in type(self.source).__mro__)
        if not any(module.startswith("qiskit_ibm_runtime.") for module in modules):
            return None
        return self.source.properties()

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

    @property
    def noisy_labels(self) -> set[str]:
        """Gate labels that compiling must keep, because a simulator attaches errors to them."""
        return set()

    def device(self, qubits: Sequence[int]) -> Device:
        """The backend as seen from `qubits`."""
        target = None if self.target is None else local_target(self.target, qubits)
        offered = ("if_else", "reset")
        if self.target and not self.wired:
            offered = self.target.operation_names

        def mid_circuit(name: str, plain: Instruction) -> Instruction:
            # Aer cannot run IBM's dedicated mid-circuit instructions.
            special = self.remote and target and len(target.get(name, ())) == len(qubits)
            return target.operation_from_name(name) if target and special else plain

        date = getattr(self.properties, "last_update_date", None)
        return Device(
            name=self.name,
            qubits=tuple(qubits),
            size=self.target.num_qubits if self.target else max(qubits) + 1,
            gates=self._gates(target, tuple(qubits)),
            timing=timing_of(target) if target else None,
            control_flow="if_else" in offered,
            reset=mid_circuit("reset_2", Reset()) if "reset" in offered else None,
            measure=mid_circuit("measure_2", Measure()),
            paper_model=not isinstance(self.source, BackendV2),
            remote=self.remote,
            calibrated=date.isoformat() if date else None,
        )

    def _gates(self, target: Target | None, qubits: tuple[int, ...]) -> Gates:
        assert self.target is not None and target is not None
        names = [*gate_names(self.target, 1), *gate_names(self.target, 2)]
        directions: dict[str, frozenset[tuple[int, ...]]] = {
            name: frozenset((a, b) for a, b in target.get(name, ()) if (qubits[a], qubits[b]) in at)
            for name, at in self._working_gates.items()
        }
        return choose_gates(
            names, names, directions, on_device=True, entangling=target.num_qubits > 1
        )


def _is_simulator(backend: Any) -> bool:
    """Whether the backend's `run` is a known simulator's. With any other it may be a device."""
    if not isinstance(backend, BackendV2):
        return True
    owner = next(base for base in type(backend).__mro__ if "run" in vars(base))
    return owner.__module__.startswith(_SIMULATORS)

"""A simulated device that differs from what it publishes, to rehearse an experiment on."""

from __future__ import annotations

import copy
import math
import threading
import uuid
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit.transpiler import Target

from pec_denoiser._util.ibm_account import fake_backends
from pec_denoiser._util.memory import require_memory
from pec_denoiser.aliases import BackendLike
from pec_denoiser.circuits.targets import explicit_target, target_digest
from pec_denoiser.errors import InputError
from pec_denoiser.execution.imperfect.frames import DENSE_QUBITS, is_clifford, too_wide
from pec_denoiser.execution.imperfect.hidden_noise import HiddenNoise
from pec_denoiser.execution.imperfect.instructions import is_template, read
from pec_denoiser.execution.imperfect.published import Couplers, published
from pec_denoiser.execution.imperfect.sampler import Sampler
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import Depolarizing
from pec_denoiser.noise.noisy import NoisyCircuit

#: What one job may hold, as on IBM's devices.
MAX_CIRCUITS, MAX_SHOTS = 300, 100_000
#: Drift raises the errors in steps of this fraction, so that channels serve many circuits.
DRIFT_STEP = 0.01
#: How many circuit structures stay compiled. An experiment has one for each layer and depth.
_KEPT_STRUCTURES = 256
#: Jobs run one at a time, so that no two threads draw the same shots.
_RUNNING = threading.Lock()

Binds = Mapping[Parameter, Sequence[float]]


def imperfect(
    backend: BackendLike,
    *,
    seed: int = 0,
    severity: float = 1.0,
    drift: float = 0.0,
    qubits: int | None = None,
    coupling_map: Couplers | None = None,
) -> ImperfectDevice:
    """A simulated device that publishes the figures of `backend`, but has other noise.

    Its gates have about 1.5 times the published error, shared unevenly among the Paulis, with
    over-rotations, stray rotations and crosstalk. Waiting qubits decay, are detuned and feel
    static ZZ. Preparation, reset and readout have errors of their own. There is no leakage.

    Any circuit on up to 10 qubits is simulated exactly. A wider one must be a Clifford circuit
    without `if_test`; each noise channel is then replaced by its Pauli twirl, so coherent errors
    neither add up nor cancel in an echo.

    One kind of bit is reported as 0, because its measurement is averaged over: a bit that only
    steers an `if_test` directly after it on the same qubit, in a register without any of the
    circuit's final measurements.

    Args:
        backend: a fake device, an Aer `NoiseModel` or `AerSimulator`, or `depolarizing(p)`. One
            without a target publishes its gates' average errors, and durations like Heron's.
        seed: chooses the hidden noise and the shots.
        severity: scales all departures from the published noise. At 0 there are none.
        drift: the relative growth of the incoherent errors in a million shots.
        qubits: for a backend without qubits of its own, how many there are. They form a line,
            unless `coupling_map` or the noise model names the couplers.
        coupling_map: for such a backend, the coupled pairs.

    Returns:
        A `BackendV2` that is treated as a real device, and counts its `shots_used` and
        `circuits_used`.

    Raises:
        InputError: if an argument is out of range, or the device's qubits are not given, or are
            given for a backend that has its own.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from pec_denoiser import depolarizing
        >>> device = imperfect(depolarizing(0.01), qubits=2, seed=1)
        >>> round(device.target["cx"][0, 1].error, 6)
        0.008
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.cx(0, 1)
        >>> circuit.measure_all()
        >>> counts = device.run(circuit, shots=1000).result().get_counts()
        >>> 900 < counts["00"] < 1000, device.shots_used
        (True, 1000)
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number from 0 up, but it is {seed!r}.")
    for name, value in (("severity", severity), ("drift", drift)):
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value < math.inf:
            raise InputError(f"`{name}` must be a finite number from 0 up, but it is {value!r}.")
    original = Backend(backend)
    return ImperfectDevice(original, int(seed), float(severity), float(drift), qubits, coupling_map)


def from_recipe(
    recipe: Mapping[str, Any], *, shots_used: int = 0, circuits_used: int = 0
) -> ImperfectDevice:
    """The device with this `recipe`.

    Args:
        recipe: the `recipe` of an imperfect device.
        shots_used: with `circuits_used`, where to go on from. Give both to continue a run, or the
            drift starts anew and the random numbers of its first shots are drawn again.

    Raises:
        InputError: if the original was neither a named fake device nor `depolarizing(p)`.
    """
    arguments = dict(recipe)
    name = arguments.pop("backend", None)
    if name == "depolarizing":
        original = Depolarizing(arguments.pop("p", None))
    elif name in fake_backends():
        original = fake_backends()[name]()
    else:
        raise InputError(
            f"The imperfect device cannot be made again from the backend {name!r}, which is not a "
            "named fake device or 'depolarizing'. Make it with imperfect(...) and pass it in."
        )
    device = imperfect(original, **arguments)
    device.shots_used, device.circuits_used = shots_used, circuits_used
    return device


def require_rehearsable(backend: object, circuit: NoisyCircuit) -> None:
    """Refuse, before it is planned, a circuit that an imperfect `backend` cannot simulate."""
    if isinstance(backend, ImperfectDevice) and circuit.width > DENSE_QUBITS:
        ideal = [circuit.input_state, *(block.ideal for block in circuit.blocks())]
        if not all(map(is_clifford, ideal)):
            raise too_wide(circuit.width, "is not a Clifford circuit")


class ImperfectDevice(BackendV2):
    """The backend that `imperfect` makes. A copy goes on with the same shots as its original.

    Attributes:
        shots_used: how many shots have run, over all circuits.
        circuits_used: how many circuits have run. Each has a random stream of its own.
        recipe: the arguments of `imperfect` in JSON's types, for `from_recipe`. Its "backend" is
            None if the original has no name to be made from.
    """

    max_shots = MAX_SHOTS

    def __init__(
        self,
        original: Backend,
        seed: int,
        severity: float,
        drift: float,
        qubits: int | None,
        couplers: Couplers | None,
    ) -> None:
        # Run directories and calibrations know a device by its name, so it tells the noise apart.
        name = f"imperfect_{original.name}_seed{seed}"
        name += f"_severity{severity:g}" * (severity != 1) + f"_drift{drift:g}" * (drift != 0)
        super().__init__(name=name, backend_version="1")
        self._figures = published(original, qubits, couplers)
        # The true noise is fixed now. Later changes to a target change only what is published.
        self._fixed_figures = copy.deepcopy(self._figures)
        self._seed, self._severity, self._drift = seed, severity, drift
        #: What IBM publishes of the original, such as its repetition delay; None for any other.
        self.ibm_configuration = original.source.configuration() if original.properties else None
        self._ibm_angles = original.properties is not None
        self.shots_used = self.circuits_used = 0
        self.recipe: dict[str, Any] = {"seed": seed, "severity": severity, "drift": drift}
        self.recipe |= _described(original, self.target)
        self._start()

    def _start(self) -> None:
        self._noise = HiddenNoise(self._fixed_figures, self._seed, self._severity)
        self._samplers: dict[Any, Sampler] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_noise", "_samplers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            {"_fixed_figures": state["_figures"], "ibm_configuration": None} | state
        )
        self._start()

    @property
    def target(self) -> Target:
        return self._figures.target

    @property
    def max_circuits(self) -> int:
        return MAX_CIRCUITS

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=False)

    def run(
        self,
        run_input: QuantumCircuit | Iterable[QuantumCircuit],
        *,
        shots: int | None = None,
        memory: bool | None = None,
        parameter_binds: Sequence[Binds] | None = None,
    ) -> JobV1:
        """Run circuits that are written in the device's instructions.

        Args:
            run_input: one circuit, or up to `max_circuits`.
            shots: how often each runs.
            memory: whether the result also lists the single shots.
            parameter_binds: for each circuit, a list of values for each of its parameters. As in
                Aer, the result has an entry for each place in those lists.

        Raises:
            InputError: if the job is too large or a circuit cannot run. No shot is then used.
        """
        circuits: list[Any] = list(run_input) if isinstance(run_input, Iterable) else [run_input]
        shots = self.options.shots if shots is None else shots
        memory = self.options.memory if memory is None else memory
        binds = [{}] * len(circuits) if parameter_binds is None else parameter_binds
        if not all(isinstance(circuit, QuantumCircuit) for circuit in circuits):
            raise InputError("The device runs Qiskit circuits. Pass one, or a list of them.")
        if (
            isinstance(shots, bool)
            or not isinstance(shots, Integral)
            or not 0 < int(shots) <= MAX_SHOTS
        ):
            raise InputError(f"Give between 1 and {MAX_SHOTS} shots a circuit, not {shots!r}.")
        if not 0 < len(circuits) <= MAX_CIRCUITS:
            raise InputError(f"Give between 1 and {MAX_CIRCUITS} circuits, not {len(circuits)}.")
        if len(binds) != len(circuits):
            raise InputError(
                f"`parameter_binds` has {len(binds)} entries for {len(circuits)} circuits. Give "
                "one dictionary for each circuit."
            )
        # Reading out takes three doubles for each bit of each shot.
        needed = 24 * int(shots) * max(circuit.num_clbits for circuit in circuits)
        require_memory(needed, f"Drawing {shots:,} shots at once", "Take fewer shots a circuit")
        with _RUNNING:
            prepared = [
                (circuit, sampler, angles)
                for circuit, values in zip(circuits, binds, strict=True)
                for sampler, rows in self._prepared(circuit, values)
                for angles in rows
            ]
            results = [self._sampled(*entry, int(shots), memory) for entry in prepared]
        identity = {"backend_name": self.name, "backend_version": self.backend_version}
        return _FinishedJob(
            self, Result(**identity, job_id=uuid.uuid4().hex, success=True, results=results)
        )

    def _prepared(
        self, circuit: QuantumCircuit, binds: Binds
    ) -> Iterator[tuple[Sampler, np.ndarray]]:
        """Samplers for a circuit at all its parameter values, each with its rows of angles."""
        if circuit.num_qubits > self.num_qubits:
            raise InputError(
                f"The circuit has {circuit.num_qubits} qubits, but the device has "
                f"{self.num_qubits}. Use a larger device."
            )
        lengths = {np.shape(values) for values in binds.values()} or {(1,)}
        if set(circuit.parameters) != set(binds) or [len(shape) for shape in lengths] != [1]:
            raise InputError(
                f"The circuit has {circuit.num_parameters} parameters without values. Bind them, "
                "or give these and no others in `parameter_binds`, with equally long lists."
            )
        ((count,),) = lengths
        if not is_template(circuit):
            for row in range(count):
                bound = circuit.assign_parameters({p: values[row] for p, values in binds.items()})
                yield from self._prepared(bound, {})
            return
        structure, slots = read(circuit, self.target)
        columns = [binds[s] if isinstance(s, Parameter) else [float(s)] * count for s in slots]
        angles = np.array(columns, float).reshape(len(slots), count).T.copy()
        registers = tuple(tuple(circuit.find_bit(b).index for b in r) for r in circuit.cregs)
        sampler = self._samplers.get((structure, registers))
        if sampler is None:
            if len(self._samplers) >= _KEPT_STRUCTURES:
                del self._samplers[next(iter(self._samplers))]
            sampler = Sampler(structure, registers, self._noise)
            self._samplers[structure, registers] = sampler
        if not np.isfinite(angles).all():
            raise InputError("An angle of the circuit is infinite or not a number. Correct it.")
        rzz = angles[:, sampler.rzz]
        if self._ibm_angles and (outside := rzz[(rzz < 0) | (rzz > math.pi / 2)]).size:
            raise InputError(
                f"The circuit has an 'rzz' of {outside[0]:.6g}, outside the device's range "
                "[0, π/2]. Fold the angle into that range with one-qubit gates."
            )
        sampler.check(angles)
        yield sampler, angles

    def _sampled(
        self,
        circuit: QuantumCircuit,
        sampler: Sampler,
        angles: np.ndarray,
        shots: int,
        memory: bool,
    ) -> ExperimentResult:
        # The angles enter, so that other twirls on a device made anew get other random numbers.
        twirl = zlib.crc32(np.rint(angles * 1e4).astype("<i8").tobytes())
        stream = np.random.SeedSequence([self._seed, twirl], spawn_key=(self.circuits_used,))
        grown = self._drift * (self.shots_used + shots / 2) / 1e6
        growth = 1 + DRIFT_STEP * round(grown / DRIFT_STEP)
        bits = sampler.sample(
            angles, shots, circuit.num_clbits, growth, np.random.default_rng(stream)
        )
        self.shots_used += shots
        self.circuits_used += 1
        size = circuit.num_clbits // 8 + 1
        packed = np.zeros((shots, size), np.uint8)
        packed[:, : -(-circuit.num_clbits // 8)] = np.packbits(bits, axis=1, bitorder="little")
        outcomes = packed.view(f"V{size}").ravel().tolist()
        counts = Counter(outcomes)
        keys = {outcome: hex(int.from_bytes(outcome, "little")) for outcome in counts}
        data = ExperimentResultData(
            counts={keys[outcome]: count for outcome, count in counts.items()},
            memory=[keys[outcome] for outcome in outcomes] if memory else None,
        )
        header = {
            "name": circuit.name,
            "metadata": circuit.metadata,
            "memory_slots": circuit.num_clbits,
            "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        }
        return ExperimentResult(shots, True, data, header=header)


def _described(original: Backend, target: Target) -> dict[str, Any]:
    """The part of a recipe that names the original."""
    source = original.source
    if isinstance(source, Depolarizing):
        pairs = sorted(list(pair) for pair in target.get("cz", ()) if pair[0] < pair[1])
        layout = {"qubits": target.num_qubits, "coupling_map": pairs}
        return {"backend": "depolarizing", "p": source.p, **layout}
    if original.properties is not None and type(source) is fake_backends().get(original.name):
        # Its user may have added gates or changed errors, which its name would not bring back.
        fresh, given = explicit_target(type(source)()), explicit_target(source)
        same_gates = fresh.operation_names == given.operation_names
        if same_gates and target_digest(fresh) == target_digest(given):
            return {"backend": original.name}
    return {"backend": None}


class _FinishedJob(JobV1):
    """A job that has run by the time it is returned."""

    def __init__(self, backend: BackendV2, result: Result) -> None:
        super().__init__(backend, result.job_id)
        self._result = result

    def submit(self) -> None:
        raise InputError("The job has run already. Call the device's `run` to take more shots.")

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def result(self, timeout: float | None = None) -> Result:
        return self._result

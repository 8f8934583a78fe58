"""Qiskit's Estimator interface, with mitigated values."""

from __future__ import annotations

import contextvars
import copy
import os
import secrets
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
from cachetools import LRUCache
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobError, JobStatus

from pec_denoiser._util.forks import after_fork
from pec_denoiser._util.ibm_account import reconnection
from pec_denoiser._util.pickling import packed, unpacked
from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tasks import using
from pec_denoiser.aliases import BackendLike, PathLike
from pec_denoiser.api import execute
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, collecting, warn
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import Keywords, Options, spelled_out
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.result import Result

_BUDGETS = ("shots", "tolerance", "precision")
_ARRAYS = ("values", "stds", "biases", "gammas", "raw_values", "raw_stds")
#: Fits that are kept for reuse, two entries each. An optimiser returns to recent points only.
_KEPT_FITS = 64


class _CheckedPub(NamedTuple):
    """A checked PUB, safe from whatever its caller does to the circuit or the values afterwards.

    Attributes:
        values: a row for each set of parameter values.
        rows: for each entry of the PUB's shape, its row of `values`.
        columns: the same for its place among `observables`.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    observables: list[Observable]
    rows: np.ndarray
    columns: np.ndarray
    options: dict[str, Any]


class Estimator(BaseEstimatorV2):
    """An estimator that mitigates as `mitigate` does. Circuits need not be transpiled.

    Args:
        backend: as for `mitigate`.
        default_precision: the standard error to reach where neither a PUB nor `run` gives one.
            `shots` or `tolerance` may set the budget in its place; the default is 100,000 shots.
        directory: keep each run in a numbered folder there. With a seed, the same script then
            resumes them.
        confirm: as for `mitigate`, for each set of parameter values.
        **options: those of `mitigate`. Budgets and caps hold for each set of parameter values.
            `seed` repeats the whole sequence of jobs, in which no two runs share their shots. A
            copy goes on with the same sequence; without a seed it draws shots of its own.

    Raises:
        InputError: for a bad option or backend.

    Example:
        >>> from pec_denoiser import Estimator, depolarizing, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> estimator = Estimator(depolarizing(0.05), default_precision=0.001, seed=1)
        >>> (result,) = estimator.run([(circuit, "IZ")]).result()
        >>> print(f"{result.data.evs:.2f}")
        0.36
    """

    @spelled_out
    def __init__(
        self,
        backend: BackendLike,
        *,
        default_precision: float | None = None,
        directory: PathLike | None = None,
        confirm: Confirm = None,
        **options: Unpack[Keywords],
    ) -> None:
        self._options: dict[str, Any] = dict(options)
        if default_precision is not None:
            if options.get("precision") is not None:
                raise InputError("'precision' and 'default_precision' are one option. Give one.")
            self._options["precision"] = default_precision
        checked = Options.read(self._options)
        self._default_precision = checked.precision
        self._given_backend, self._backend = backend, Backend.of(backend)
        self._directory = None if directory is None else Path(directory).expanduser().absolute()
        self._confirm = confirm
        self._entropy = np.random.SeedSequence(checked.seed).entropy
        self._seeded, self._jobs, self._prefix = checked.seed is not None, 0, ""
        self._fitted: LRUCache[Hashable, Denoiser] = LRUCache(_KEPT_FITS)
        self._start_worker()

    def _start_worker(self) -> None:
        # One thread runs the jobs in order, so a fit always starts from the same earlier fit.
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="pec-denoiser")
        self._lock = threading.Lock()
        _estimators.add(self)

    def _make_independent(self) -> None:
        """After a copy or a fork: a new thread and, without a seed, new shots and folder names."""
        self._start_worker()
        if not self._seeded:
            self._entropy = np.random.SeedSequence().entropy
            self._prefix = f"copy-{secrets.token_hex(4)}-"

    def _state(self) -> dict[str, Any]:
        with self._lock:
            state = vars(self) | {"_fitted": copy.deepcopy(self._fitted)}
        return state | {"_options": dict(self._options), "_worker": None, "_lock": None}

    def __getstate__(self) -> bytes:
        state, source = self._state(), self._backend.source
        if (cluster := self._options.get("cluster")) is not None:
            # A Dask client or cluster cannot be pickled, and its address does as well.
            scheduler = getattr(cluster, "scheduler", None)
            state["_options"]["cluster"] = getattr(scheduler, "address", cluster)
        return packed(state, [(source, reconnection(source))] if self._backend.ibm else [])

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(unpacked(state))
        self._make_independent()

    def __copy__(self, memo: object = None) -> Estimator:
        """The copy has the same device and asks the same `confirm`."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self._state())
        twin._make_independent()
        return twin

    __deepcopy__ = __copy__

    @property
    def backend(self) -> BackendLike:
        """The backend as it was given."""
        return self._given_backend

    @property
    def default_precision(self) -> float | None:
        """The standard error to reach where neither a PUB nor `run` gives one."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> EstimatorJob:
        """Check the PUBs and return at once. The job fits and runs in the background.

        Args:
            pubs: tuples of a circuit, observables, and optionally parameter values and a precision.
            precision: the standard error to reach in PUBs that give none.

        Returns:
            The job. Each entry of its `result()` has `data.evs` and `data.stds`, and the predicted
            `biases` in its metadata.

        Raises:
            InputError: for a PUB that is not valid, before any of them runs.

        Example:
            >>> from pec_denoiser import Estimator, depolarizing, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> estimator = Estimator(depolarizing(0.05), seed=1)
            >>> job = estimator.run([(circuit, ["IZ", "ZI"])], precision=0.001)
            >>> job.result()[0].data.evs.round(2).tolist()
            [0.36, -0.36]
        """
        if isinstance(pubs, QuantumCircuit | EstimatorPub):
            raise InputError("Give a list of PUBs, as in run([(circuit, observables)]).")
        tasks = [self._checked(pub, precision) for pub in pubs]

        def work(stop: threading.Event) -> PrimitiveResult[PubResult]:
            with using(self._options.get("cluster")):
                results = [self._run_pub(task, (number, k), stop) for k, task in enumerate(tasks)]
            return PrimitiveResult(results, metadata={"version": 2})

        with self._lock:
            number, self._jobs = self._jobs, self._jobs + 1
            return EstimatorJob(self._worker, work)

    def _checked(self, given: EstimatorPubLike, precision: float | None) -> _CheckedPub:
        try:
            pub = EstimatorPub.coerce(given, precision)
            values = pub.parameter_values.as_array(pub.circuit.parameters).astype(float)
        except (ValueError, TypeError, QiskitError) as error:
            circuit = given[0] if isinstance(given, tuple | list) and given else None
            names = [f"'{parameter.name}'" for parameter in getattr(circuit, "parameters", ())]
            hint = f" The circuit's parameters are {', '.join(names[:8])}." if names else ""
            raise InputError(f"A PUB is not valid: {str(error).rstrip('.')}.{hint}") from error
        if not np.isfinite(values).all():
            raise InputError("A parameter value is NaN or infinite. Give finite numbers.")
        options = dict(self._options)
        if pub.precision is not None:
            options |= dict.fromkeys(_BUDGETS) | {"precision": pub.precision}
            Options.read(options)
        bindings, circuit = pub.parameter_values, pub.circuit.copy()
        values = values.reshape(bindings.size, circuit.num_parameters)
        if len(values):
            read_steps(circuit.assign_parameters(values[0]))
        operators = list(pub.observables.sparse_observables_array().ravel())
        rows, columns = np.broadcast_arrays(
            np.arange(bindings.size).reshape(bindings.shape),
            np.arange(len(operators)).reshape(pub.observables.shape),
        )
        observables = observables_on(circuit, operators) if operators else []
        return _CheckedPub(circuit, values, observables, rows, columns, options)

    def _run_pub(
        self, task: _CheckedPub, place: tuple[int, ...], stop: threading.Event
    ) -> PubResult:
        arrays = {name: np.empty(task.rows.shape) for name in _ARRAYS}
        methods = np.empty(task.rows.shape, object)
        results = []
        used = np.unique(task.rows).tolist()
        for row in tracked(used, "Parameter values", len(used)):
            entries = task.rows == row
            wanted, where = np.unique(task.columns[entries], return_inverse=True)
            circuit = task.circuit.assign_parameters(task.values[row])
            observables = [task.observables[k] for k in wanted]
            results.append(self._run_row(circuit, observables, task.options, (*place, row), stop))
            methods[entries] = results[-1].method
            for name, array in arrays.items():
                array[entries] = getattr(results[-1], name)[where]
        data = DataBin(evs=arrays.pop("values"), stds=arrays.pop("stds"), shape=task.rows.shape)
        metadata = {
            "target_precision": task.options.get("precision"),
            "shots": sum(result.shots for result in results),
            **arrays,
            "methods": methods.astype(str),
            "warnings": list(dict.fromkeys(text for result in results for text in result.warnings)),
            "circuit_metadata": task.circuit.metadata,
        }
        return PubResult(data, metadata)

    def _run_row(
        self,
        circuit: QuantumCircuit,
        observables: list[Observable],
        options: dict[str, Any],
        place: tuple[int, ...],
        stop: threading.Event,
    ) -> Result:
        """Run one set of parameter values. `place` counts the job, the PUB and the set."""
        _raise_if_cancelled(stop)
        words = np.random.SeedSequence(self._entropy, spawn_key=place).generate_state(1, np.uint64)
        # 53 bits never repeat in practice, and any reader of JSON keeps them exactly.
        seeded = options | {"seed": int(words[0]) >> 11}
        name = self._prefix + "{:05d}-{:03d}-{:05d}".format(*place)

        def planner(arguments: Arguments) -> Plan:
            plan = self._plan(arguments)
            _raise_if_cancelled(stop)
            return plan

        arguments = Arguments.read(circuit, observables, self._backend, seeded)
        with collecting() as collected:
            result = execute(
                arguments, self._directory and self._directory / name, self._confirm, planner
            )
        return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *collected])))

    def _plan(self, arguments: Arguments) -> Plan:
        """A fit is reused for equal parameter values, and is the start of the next one."""
        problem = arguments.problem
        same = (problem.digest, *(getattr(problem.options, name) for name in _BUDGETS))
        gates = tuple(segment.pair_gates for segment in problem.compiled.segments)
        alike = (problem.compiled.device.qubits, gates, tuple(problem.labels))
        with self._lock:
            known, near = self._fitted.get(same), self._fitted.get(alike)
        plan = make_plan(
            arguments, known=known, warm=near.walls[0] if near and near.walls else None
        )
        with self._lock:
            self._fitted[same] = self._fitted[alike] = plan.denoiser
        return plan


_estimators: weakref.WeakSet[Estimator] = weakref.WeakSet()


@after_fork
def _detach_from_parent() -> None:
    for estimator in list(_estimators):
        estimator._make_independent()


class _Cancelled(JobError):
    """Ends the work of a job that was cancelled."""


def _raise_if_cancelled(stop: threading.Event) -> None:
    if stop.is_set():
        raise _Cancelled("The job was cancelled.")


class EstimatorJob(BasePrimitiveJob):
    """The work of one call of `Estimator.run`."""

    def __init__(self, worker: ThreadPoolExecutor, work: Callable[[threading.Event], Any]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._stop, self._warned = threading.Event(), False
        self._process = os.getpid()
        self._answer = worker.submit(contextvars.copy_context().run, work, self._stop)

    @property
    def _future(self) -> Future[Any]:
        if self._process != os.getpid() and not self._answer.done():
            raise JobError(
                "The job runs in the process that this one was forked from. Take its result "
                "there, or before the fork."
            )
        return self._answer

    def __getstate__(self) -> dict[str, Any]:
        """Waits for the job to end: a copy holds its outcome, and runs nothing again."""
        error = self._future.exception()
        found = self._future.result() if error is None else None
        return {"id": self.job_id(), "result": found, "error": error}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["id"])
        self._stop, self._warned, self._process = threading.Event(), False, os.getpid()
        self._answer = Future()
        if state["error"] is None:
            self._answer.set_result(state["result"])
        else:
            self._answer.set_exception(state["error"])

    def result(self) -> PrimitiveResult[PubResult]:
        """Wait for the values. Interrupting the wait cancels the job, so no more is spent."""
        try:
            found = self._future.result()
        except KeyboardInterrupt:
            self.cancel()
            raise
        if not self._warned:
            self._warned = True
            warn(text for pub in found for text in pub.metadata["warnings"])
        return found

    def status(self) -> JobStatus:
        if not self._future.done():
            return JobStatus.RUNNING if self._future.running() else JobStatus.QUEUED
        error = self._future.exception()
        if error is None:
            return JobStatus.DONE
        return JobStatus.CANCELLED if isinstance(error, _Cancelled) else JobStatus.ERROR

    def cancel(self) -> bool:
        """Start no further run. One whose shots have begun is finished first."""
        self._stop.set()
        return not self._future.done()

    def done(self) -> bool:
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return self._future.done()

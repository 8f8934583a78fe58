"""Qiskit's Estimator interface, with mitigated values."""

from __future__ import annotations

import copy
import secrets
import threading
import weakref
from collections.abc import Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
from cachetools import LRUCache
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseEstimatorV2, PrimitiveResult, PubResult
from qiskit.primitives.containers import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from pec_denoiser._util.forks import after_fork
from pec_denoiser._util.ibm_account import reconnection
from pec_denoiser._util.pickling import packed, unpacked
from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tasks import using
from pec_denoiser._util.validation import validated
from pec_denoiser.aliases import BackendLike, PathLike
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, collecting
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Keywords, Options, spelled_out
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import Choice, choose
from pec_denoiser.planning.plan import make_plan
from pec_denoiser.planning.problems import Entry, PlanProblem
from pec_denoiser.runs.background import EstimatorJob, raise_if_cancelled
from pec_denoiser.runs.directory import RunDirectory
from pec_denoiser.runs.pubs import CheckedPub, Part, primitive_result
from pec_denoiser.runs.series import (
    BUDGETS,
    CALIBRATION_LIFETIME,
    Series,
    SeriesOptions,
    fewest_shots,
    footprint,
)

#: Fits that are kept for reuse, two entries each. An optimiser returns to recent points only.
_KEPT_FITS = 64


class Estimator(BaseEstimatorV2):
    """An estimator that mitigates as `mitigate` does. Circuits need not be transpiled.

    Args:
        backend: as for `mitigate`.
        default_precision: the standard error to reach where neither a PUB nor `run` gives one.
            `shots` or `tolerance` may set the budget in its place; the default is 100,000 shots.
        directory: keep each run in a numbered folder there. With a seed, the same script then
            resumes them.
        confirm: as for `mitigate`. A device gets all sets of parameter values of a call of `run`
            as one run, with one confirmation and one calibration.
        max_total_shots: a cap on the shots of all calls together.
        max_total_qpu_seconds: the same for the QPU time at IBM.
        calibration_lifetime: for how many seconds later calls reuse a calibration.
        **options: those of `mitigate`. A budget holds for each set of parameter values.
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
        max_total_shots: int | None = None,
        max_total_qpu_seconds: float | None = None,
        calibration_lifetime: float = CALIBRATION_LIFETIME,
        **options: Unpack[Keywords],
    ) -> None:
        self._options: dict[str, Any] = dict(options)
        if default_precision is not None:
            if options.get("precision") is not None:
                raise InputError("'precision' and 'default_precision' are one option. Give one.")
            self._options["precision"] = default_precision
        checked = Options.read(self._options)
        if checked.names is not None:
            raise InputError("An Estimator's values have no labels, so leave 'names' out.")
        self._default_precision = checked.precision
        self._given_backend, self._backend = backend, Backend.of(backend)
        caps = {"max_total_shots": max_total_shots, "max_total_qpu_seconds": max_total_qpu_seconds}
        given = caps | {"calibration_lifetime": calibration_lifetime}
        self._series = Series(
            validated(SeriesOptions, given, noun="option", name=lambda place: f"'{place[0]}'")
        )
        if max_total_qpu_seconds is not None and self._backend.remote and not self._backend.ibm:
            raise InputError(
                f"{self._backend.name} does not tell its QPU time, so max_total_qpu_seconds cannot "
                "be kept. Leave it out, and cap the cost with max_total_shots."
            )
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
        self._closer = weakref.finalize(self, self._series.held.close)

    def _make_independent(self) -> None:
        """After a copy or a fork: a new thread and, without a seed, new shots and folder names."""
        if self._closer is not None:
            self._closer.detach()  # The session is the parent's to close.
        self._series = self._series.copy()
        self._start_worker()
        if not self._seeded:
            self._entropy = np.random.SeedSequence().entropy
            self._prefix = f"copy-{secrets.token_hex(4)}-"

    def _state(self) -> dict[str, Any]:
        with self._lock:
            state = vars(self) | {"_fitted": copy.deepcopy(self._fitted)}
        state |= {"_options": dict(self._options), "_series": self._series.copy()}
        return state | dict.fromkeys(("_worker", "_lock", "_closer"))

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

    @property
    def shots_spent(self) -> int:
        """The shots of all calls so far, calibration included."""
        return self._series.shots

    @property
    def qpu_seconds_spent(self) -> float:
        """The QPU time of their jobs: as IBM charged it under a cap, and otherwise as estimated."""
        return self._series.seconds

    def close(self) -> None:
        """Wait for the calls so far, and close the session at IBM. A `with` block does so too.

        Example:
            >>> from pec_denoiser import Estimator, depolarizing
            >>> Estimator(depolarizing(0.05), mode="session").close()
        """
        self._worker.submit(self._series.held.close).result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> EstimatorJob:
        """Check the PUBs and return at once. The job fits and runs in the background.

        Args:
            pubs: tuples of a circuit, observables, and optionally parameter values and a precision.
            precision: the standard error to reach in PUBs that give none.

        Returns:
            The job. Each entry of its `result()` has `data.evs` and `data.stds`, and in its
            metadata the predicted `biases` and the `covariance` of `evs.ravel()`. The metadata of
            the whole result has the `covariance` of all PUBs' values, one PUB after the other.
            Of over 1,024 values it is computed only when `numpy.asarray` is called on it.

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
                return primitive_result(tasks, self._run_sets(tasks, number, stop))

        with self._lock:
            number, self._jobs = self._jobs, self._jobs + 1
            return EstimatorJob(self._worker, work)

    def _checked(self, given: EstimatorPubLike, precision: float | None) -> CheckedPub:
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
            options |= dict.fromkeys(BUDGETS) | {"precision": pub.precision}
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
        return CheckedPub(circuit, values, observables, rows, columns, options)

    def _run_sets(
        self, tasks: list[CheckedPub], number: int, stop: threading.Event
    ) -> list[dict[int, Part]]:
        """For each PUB, the result of each set of parameter values."""

        def chooser(problem: PlanProblem) -> Choice:
            raise_if_cancelled(stop)
            choice = self._choose(problem)
            raise_if_cancelled(stop)
            return choice

        # The noise model, or what the device publishes, may have changed since the last call.
        backend, runs = self._backend.current(), []
        for sets in self._runs(tasks, number):
            entries = [self._entry(tasks[pub], (number, pub, row)) for pub, row in sets]
            runs.append((sets, entries, self._folder((number, *sets[0]), joint=len(sets) > 1)))
        new = [e for _, e, path in runs if not (path and RunDirectory(path).holds_run)]
        least = sum(fewest_shots(Arguments(entries, backend)) for entries in new)
        if new:
            self._series.require_shots(least, at_least=True)

        found: list[dict[int, Part]] = [{} for _ in tasks]
        planner = partial(make_plan, fixed_angles=False, chooser=chooser)
        for sets, entries, path in tracked(runs, "Parameter values", len(runs)):
            raise_if_cancelled(stop)
            with collecting() as collected:
                parts = self._series.run(Arguments(entries, backend), path, self._confirm, planner)
            for (pub, row), part in zip(sets, parts, strict=True):
                found[pub][row] = part._replace(warnings=(*part.warnings, *collected))
        return found

    def _runs(self, tasks: list[CheckedPub], number: int) -> list[list[tuple[int, int]]]:
        """The PUB and the row of each set of values, by run. A device takes many in one."""
        runs: dict[Hashable, list[tuple[int, int]]] = {}
        for pub, task in enumerate(tasks):
            for row in np.unique(task.rows).tolist():
                key: Hashable = (pub, row)
                # Version 0.1 gave every set a run of its own, and those are resumed.
                alone = self._folder((number, pub, row), joint=False)
                if self._backend.remote and not (alone and RunDirectory(alone).holds_run):
                    key = footprint(*task.bound(row))
                runs.setdefault(key, []).append((pub, row))
        return list(runs.values())

    def _folder(self, place: tuple[int, ...], *, joint: bool) -> Path | None:
        name = self._prefix + "{:05d}-{:03d}-{:05d}".format(*place) + "-joint" * joint
        return self._directory and self._directory / name

    def _entry(self, task: CheckedPub, place: tuple[int, int, int]) -> Entry:
        """`place` counts the job, the PUB and the set of parameter values."""
        words = np.random.SeedSequence(self._entropy, spawn_key=place).generate_state(1, np.uint64)
        # 53 bits never repeat in practice, and any reader of JSON keeps them exactly.
        seeded = task.options | {"seed": int(words[0]) >> 11}
        return Entry(*task.bound(place[2]), Options.read(seeded))

    def _choose(self, problem: PlanProblem) -> Choice:
        """A fit is reused for equal parameter values, and is the start of the next one."""
        same = (problem.digest, *(getattr(problem.options, name) for name in BUDGETS))
        gates = tuple(segment.pair_gates for segment in problem.compiled.segments)
        alike = (problem.compiled.device.qubits, gates, tuple(problem.labels))
        with self._lock:
            known, near = self._fitted.get(same), self._fitted.get(alike)
        warm = near.walls[0] if near and near.walls else getattr(near, "measurements", None)
        choice = choose(problem, known=known, warm=warm)
        with self._lock:
            self._fitted[same] = self._fitted[alike] = choice.chosen.denoiser
        return choice


_estimators: weakref.WeakSet[Estimator] = weakref.WeakSet()


@after_fork
def _detach_from_parent() -> None:
    for estimator in list(_estimators):
        estimator._make_independent()

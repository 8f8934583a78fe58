"""The adapter for IBM: jobs go through the Runtime Executor, and are found by their tags."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch, Executor, Session
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError

from pec_denoiser._util import ibm_client
from pec_denoiser._util.causes import cause_of
from pec_denoiser._util.ibm_client import Client, http_status, is_refusal, retrying
from pec_denoiser.errors import ExecutionError, InputError, Unfinished, warn
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.execution.confirmation import duration
from pec_denoiser.execution.ibm.conformance import check_circuits, properties_change
from pec_denoiser.execution.ibm.packing import LIMITS
from pec_denoiser.execution.ibm.programs import program_of, rows_in
from pec_denoiser.execution.ibm.session import HeldSession
from pec_denoiser.execution.limits import Limits
from pec_denoiser.execution.provider import (
    OUT_OF_TIME,
    Delivery,
    Order,
    Provider,
    Refusal,
    Status,
    Ticket,
)

#: IBM takes this many jobs in this many seconds.
RATE = (5, 61.0)
#: IBM stops any job after three hours of QPU time.
_LONGEST_JOB = 10_800
_STATES = {"running": "running", "completed": "done", "failed": "failed", "cancelled": "cancelled"}
#: IBM's code for a job that was stopped at its time limit.
_RAN_TOO_LONG = "1305"
_NO_SESSIONS = 'The Open plan has no sessions. Repeat the call with mode="batch" or mode="job".'


class IbmProvider(Provider):
    """Each job has the tags TAG and TAG-CHUNK.

    Args:
        tag: the run's.
        qubits: those in use.
        fitted: the device's properties that the fit relies on, whose change is warned of. None for
            a run that measures the noise itself.
        mode: "batch" or "session", for jobs that go together.
        held: where a session is kept open for later runs, if there are any.
        dry_run: send to IBM's mock of the device.
    """

    settle: float | None = 30.0
    #: A job that fails through IBM's fault is not charged.
    retries = 1

    def __init__(
        self,
        backend: Any,
        tag: str,
        qubits: Sequence[int],
        fitted: Any = None,
        mode: str | None = None,
        held: HeldSession | None = None,
        *,
        dry_run: bool = False,
    ) -> None:
        # A deep copy of a mock forgets `is_mock`, and keeps the name that IBM gives to all mocks.
        if backend.is_mock or backend.name.startswith("mock_"):
            raise InputError(
                f"{backend.name} is one of IBM's mock devices, which answer with random bits, so "
                "no value can come of it. Use the real device, or a simulated snapshot such as "
                "'fake_fez'. `plan` gives the cost without sending anything."
            )
        self.name, self.pauses, self._client = backend.name, ibm_client.PAUSES, Client(backend)
        self._tag, self._qubits, self._fitted, self._dry_run = tag, qubits, fitted, dry_run
        self._mode, self._held = mode, held if mode == "session" else None
        self._backend = self._destination = self._client.backend

    def limits(self) -> Limits:
        """IBM limits their product, and more that `pack` keeps to."""
        return Limits(int(LIMITS.executions), int(LIMITS.executions))

    def check(
        self, chunks: Sequence[Chunk], circuits: Iterable[QuantumCircuit], queued: float
    ) -> None:
        if self.name not in self._client.devices():
            raise ExecutionError(
                f"IBM no longer offers {self.name} to this instance. It may have been retired. "
                "Jobs that ran can be collected, but nothing more can be sent. For further shots, "
                "start a new run on another device."
            )
        if self._mode == "session" and self._client.plan() == "open":
            raise InputError(f"Nothing was sent. {_NO_SESSIONS}")
        # With a date, the backend asks anew and keeps the properties that it has.
        now = retrying(lambda: self._backend.properties(datetime=datetime.now()))
        now = now or self._backend.properties()
        check_circuits(circuits, self._backend.target, now, self.name)
        if self._fitted is not None:
            warn(properties_change(self._fitted, now, self._qubits))
        if not self._dry_run:
            usage = retrying(self._backend.service.usage)
            _require_allowance(usage, sum(chunk.seconds for chunk in chunks), queued)

    def cost(self, chunks: Sequence[Chunk]) -> str:
        words = f", about {duration(sum(chunk.seconds for chunk in chunks))} of QPU time"
        if self._mode == "session":
            words += " (in a session, where IBM also charges the time between jobs)"
        return words

    @contextmanager
    def sending(self, seconds: float | None) -> Iterator[None]:
        """Open a batch or a session, and close it afterwards unless it is held for later runs."""
        held = self._held or HeldSession(most_seconds=seconds)
        if held.session is not None and not self._client.takes_jobs(held.session):
            if held.most_seconds is not None:
                raise InputError(
                    "IBM has ended the session, and may have charged all of "
                    "max_total_qpu_seconds for it. Nothing more was sent. To go on, make a new "
                    "Estimator."
                )
            held.close()
        if self._mode == "batch":
            held.session = retrying(lambda: Batch(self._backend))
        elif self._mode == "session" and held.session is None:
            most = None if held.most_seconds is None else max(int(held.most_seconds), 1)
            held.session = retrying(lambda: Session(self._backend, most), remedy=_NO_SESSIONS)
        self._destination = held.session or self._backend
        try:
            yield
        finally:
            if self._held is None:
                held.close()

    def pace(self, sent: Iterable[float]) -> None:
        count, window = RATE
        if len(recent := sorted(sent)[-count:]) == count:
            time.sleep(min(max(recent[0] + window - time.time(), 0), window))

    def prepare(self, order: Order) -> Any:
        return program_of(order.rows, order.shots, f"{self._tag}-{order.number}")

    def submit(self, order: Order) -> Ticket | Refusal:
        executor, program = Executor(self._destination), order.prepared
        executor.options.environment.job_tags = [self._tag, f"{self._tag}-{order.number}"]
        if order.seconds is not None:
            executor.options.max_execution_time = min(order.seconds, _LONGEST_JOB)
        try:
            return Ticket(order.number, executor.run(program, dry_run=self._dry_run).job_id())
        except (QiskitError, OSError) as error:
            refused = is_refusal(status := http_status(error))
            lasting = refused and status != 429
            return Refusal(cause_of(error), refused, "never" if lasting else "after a pause")

    def find(self, chunks: Sequence[int]) -> Iterable[Ticket]:
        """All of the run's jobs, since IBM may have made two of one submission."""
        for job_id, tags in self._client.tagged(self._tag).items():
            numbers = (tag.removeprefix(f"{self._tag}-") for tag in tags if self._tag in tag)
            yield from (Ticket(int(number), job_id) for number in numbers if number.isdecimal())

    def status(self, ticket: Ticket) -> Status:
        """From one answer. `job.status` needs a second to tell a time limit from a failure."""
        if (told := self._client.state(ticket.id)) is None:
            return Status("missing", "IBM does not know it")
        status, code = told["status"].lower(), told.get("reason_code") or told.get("reasonCode")
        if str(code) == _RAN_TOO_LONG or "ran too long" in f"{status} {told.get('reason')}".lower():
            return Status("cancelled", OUT_OF_TIME)
        if status != "failed":
            return Status(_STATES.get(status, "queued"))
        text = told.get("reason") or self._client.last_words(ticket.id) or "no reason given"
        return Status("failed", cause_of(f"Error code {code}; " * bool(code) + text))

    def fetch(self, ticket: Ticket, status: Status, order: Order) -> Delivery:
        """All rows or none."""
        if status.state != "done":
            return Delivery(status)
        job, shape = self._client.job(ticket.id), (order.shots, len(self._qubits))
        try:
            if (result := retrying(job.result, none_if=(404, 410))) is None:
                return Delivery(Status("unusable", "IBM no longer has its result"))
            rows = rows_in(result, f"{self._tag}-{order.number}")
        except Unfinished:
            raise
        except (ValueError, LookupError, TypeError) as error:
            return Delivery(Status("unusable", cause_of(error)))
        if len(rows) != len(order.rows) or any(row.shape != shape for row in rows):
            fault = f"it is not {len(order.rows)} circuits of {order.shots} shots"
            return Delivery(Status("unusable", fault))
        return Delivery(status, dict(enumerate(map(Histogram.from_shots, rows))), self._change(job))

    def _change(self, job: Any) -> list[str]:
        """A warning if the job ran under other published data than the fit used."""
        if self._fitted is None:
            return []
        with suppress(Unfinished):
            if (then := retrying(job.properties)) is not None:
                return properties_change(self._fitted, then, self._qubits)
        return [
            "IBM did not tell the published data under which a job ran, so they may have changed "
            "since the fit."
        ]

    def cancel(self, ticket: Ticket) -> bool:
        def request() -> None:
            # Raised for a job that has ended meanwhile.
            with suppress(RuntimeInvalidStateError):
                self._client.job(ticket.id).cancel()

        retrying(request)
        return True

    def charged(self, ticket: Ticket) -> float | None:
        """As `job.usage()`, which gives 0 where this gives None: while IBM is still counting."""
        usage: dict[str, Any] = {}
        with suppress(Unfinished):
            usage = retrying(self._client.job(ticket.id).metrics).get("usage") or {}
        settled = usage.get("status", "pending") != "pending"
        return usage.get("qpu_charge_time_seconds") if settled else None


def _require_allowance(usage: dict[str, Any], seconds: float, queued: float) -> None:
    """Refuse jobs that the instance's limit would stop. `usage` is from `service.usage()`."""
    remedy = "another instance, or wait until it has time again."
    no_units = usage.get("usage_limit_ru") and usage.get("usage_remaining_ru") == 0
    if usage.get("usage_limit_reached") or no_units:
        raise InputError(
            f"Your IBM instance has used up its allowance, so nothing was sent. Use {remedy}"
        )
    left = usage.get("usage_remaining_seconds")
    if left is None or seconds + queued <= left:
        return
    shortfall = (
        f"The jobs take about {duration(seconds)} of QPU time, and your IBM instance has "
        f"{duration(left)} left"
    )
    if queued:
        shortfall += f", of which the run's earlier jobs will take {duration(queued)}"
    if usage.get("usage_limit_seconds"):
        raise InputError(f"{shortfall}, so they were not sent. Ask for fewer shots, use {remedy}")
    warn([f"{shortfall}. That allocation is no hard limit, but jobs beyond it may wait long."])

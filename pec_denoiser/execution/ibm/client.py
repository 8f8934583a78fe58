"""Every request to IBM about jobs, through Qiskit's Runtime client."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch, Executor, QuantumProgram, RuntimeJobV2, Session
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, RuntimeInvalidStateError

from pec_denoiser._util.ibm_account import limit_waiting, reason
from pec_denoiser.errors import ExecutionError, InputError, Unfinished
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.execution.ibm.programs import rows_in

T = TypeVar("T")
#: IBM takes this many jobs in this many seconds.
RATE = (5, 61.0)
#: The first and the longest pause between two looks at the jobs.
POLL = (2.0, 60.0)
#: The seconds to wait before each new try, after a 429, a 5xx or a lost connection.
PAUSES: Sequence[float] = (2, 5, 15, 30, 60, 60)
_STATES = {"running": "running", "completed": "done", "failed": "failed", "cancelled": "cancelled"}
#: IBM's code for a job that was stopped at its time limit.
_RAN_TOO_LONG = "1305"
#: The reason of a job that IBM stopped, and charged, at its time limit.
OUT_OF_TIME = "it reached its limit of QPU time"

#: How many jobs are asked for in one request.
_PAGE = 100


class NotSent(Exception):
    """A submission got no job id.

    Attributes:
        refused: the service said no, so there is certainly no job.
        temporary: the same request may succeed later.
    """

    def __init__(self, error: BaseException) -> None:
        super().__init__(reason(error))
        status = _http_status(error)
        self.refused = 400 <= status < 500 and status != 408
        self.temporary = status == 429 or not self.refused


class Unusable(Exception):
    """A job's result is not what was asked for."""


class JobClient:
    """Sends jobs to one of IBM's backends, and asks about the jobs of its instance."""

    def __init__(self, backend: Any) -> None:
        # A deep copy of a mock forgets `is_mock`, and keeps the name that IBM gives to all mocks.
        if backend.is_mock or backend.name.startswith("mock_"):
            raise InputError(
                f"{backend.name} is one of IBM's mock devices, which answer with random bits, so "
                "no value can come of it. Use the real device, or a simulated snapshot such as "
                "'fake_fez'. `plan` gives the cost without sending anything."
            )
        self.backend = backend
        self._client = backend.service._get_api_client(backend._instance)
        limit_waiting(self._client)
        limit_waiting(backend._api_client)

    def require_offered(self) -> None:
        """Return only if the device still takes jobs."""
        name = self.backend.name
        if all(device["name"] != name for device in _retrying(self._client.list_backends)):
            raise ExecutionError(
                f"IBM no longer offers {name} to this instance. It may have been retired. Jobs "
                "that ran can be collected, but nothing more can be sent. For further shots, "
                "start a new run on another device."
            )

    def usage(self) -> dict[str, Any]:
        """The QPU time that the backend's instance has used, and has left."""
        # The service answers for the instance that it dealt with last.
        self.backend.service._active_api_client = self._client
        return _retrying(self.backend.service.usage)

    def properties(self) -> Any:
        """The device's published data as they are now. The backend object keeps its own."""
        return _retrying(lambda: self.backend.properties(datetime=datetime.now()))

    def tagged(self, tag: str) -> list[Any]:
        """All jobs with `tag`, the oldest first.

        `service.jobs` trusts the count in IBM's answer: it never ends if that is too high, and
        may miss jobs if it is too low. Here the list ends with a page that holds nothing new.
        """
        found: dict[str, Any] = {}
        listing = partial(self._client.jobs_get, limit=_PAGE, job_tags=[tag], descending=False)
        while True:
            page = _retrying(partial(listing, skip=len(found)))["jobs"] or []
            new = {job["id"]: self._job_from(job) for job in page if job["id"] not in found}
            if not new:
                return list(found.values())
            found |= new

    def job(self, job_id: str) -> Any:
        """The job, or None if IBM does not know it."""
        described = self._described(job_id)
        return described and self._job_from(described)

    def _described(self, job_id: str) -> dict[str, Any] | None:
        def find() -> dict[str, Any] | None:
            try:
                return self._client.job_get(job_id)
            except QiskitError as error:
                if _http_status(error) == 404:
                    return None
                raise

        return _retrying(find)

    def _job_from(self, described: dict[str, Any]) -> Any:
        """`service.job` would look the device up again, without its `calibration_id`."""
        return RuntimeJobV2(
            self.backend,
            self._client,
            described["id"],
            described["program"]["id"],
            self.backend.service,
            creation_date=described.get("created"),
            tags=described.get("tags"),
        )

    def state(self, job: Any) -> tuple[str, str | None]:
        """One of queued, running, done, failed, cancelled and missing, and the reason for it.

        All is read from one answer. `job.status` needs a second one to tell a job that ran out of
        time from one that failed, and only the latter is worth another try.
        """
        described = self._described(job.job_id())
        if described is None:
            return "missing", "IBM does not know it"
        told = described["state"]
        status, code = told["status"].lower(), told.get("reason_code") or told.get("reasonCode")
        if str(code) == _RAN_TOO_LONG or "ran too long" in f"{status} {told.get('reason')}".lower():
            return "cancelled", OUT_OF_TIME
        state = _STATES.get(status, "queued")
        if state != "failed":
            return state, None
        text = told.get("reason")
        with suppress(QiskitError, OSError):
            text = text or self._client.job_results(job.job_id()).strip().rpartition("\n")[2]
        text = f"Error code {code}; " * bool(code) + (text or "no reason given")
        return state, reason(RuntimeError(text)).rstrip(".")

    def charged(self, job: Any) -> float | None:
        """The QPU seconds of a finished job, once they are settled."""
        usage: dict[str, Any] = {}
        with suppress(Unfinished):
            usage = _retrying(job.metrics).get("usage") or {}
        settled = usage.get("status", "pending") != "pending"
        return usage.get("qpu_charge_time_seconds") if settled else None

    def estimated(self, job_id: str) -> float | None:
        """IBM's own estimate of a job's QPU seconds, if it has one."""
        return (self._described(job_id) or {}).get("estimated_running_time_seconds")

    def properties_of(self, job: Any) -> Any:
        """The published data at the time when `job` ran; None if IBM does not tell."""
        with suppress(Unfinished):
            return _retrying(job.properties)

    def outcomes(self, job: Any, label: str, chunk: Chunk, width: int) -> list[np.ndarray]:
        """The final bits of each row of a finished job. Raises `Unusable` for any other result."""

        def download() -> Any:
            try:
                return job.result()
            except QiskitError as error:
                if _http_status(error) in (404, 410):
                    raise ValueError("IBM no longer has it") from None
                raise

        try:
            rows, shape = rows_in(_retrying(download), label), (chunk.shots, width)
            if len(rows) != len(chunk.rows) or any(row.shape != shape for row in rows):
                raise ValueError(f"it is not {len(chunk.rows)} circuits of {chunk.shots} shots")
        except Unfinished:
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise Unusable(f"its result is unusable: {error!s:.120}") from error
        return rows

    def cancel(self, job: Any) -> None:
        def attempt() -> None:
            # Raised for a job that has ended meanwhile.
            with suppress(RuntimeInvalidStateError):
                job.cancel()

        _retrying(attempt)

    def session(self, most_seconds: float | None) -> Any:
        """A new session, which IBM ends `most_seconds` after its first job has begun."""
        most = None if most_seconds is None else max(int(most_seconds), 1)
        return _retrying(lambda: Session(self.backend, max_time=most))

    def takes_jobs(self, session: Any) -> bool:
        told = _retrying(lambda: self._client.session_details(session.session_id))
        return bool(told.get("accepting_jobs")) and told.get("state") != "closed"

    @contextmanager
    def mode(self, name: str | None, most_seconds: float | None) -> Iterator[Any]:
        """What jobs are sent to: the backend, or a batch or session that is closed afterwards."""
        if name not in ("batch", "session"):
            yield self.backend
            return
        batch = name == "batch"
        opened = _retrying(lambda: Batch(self.backend)) if batch else self.session(most_seconds)
        try:
            yield opened
        finally:
            # One that is left open expires.
            with suppress(QiskitError, OSError):
                opened.close()

    def send(
        self,
        mode: Any,
        program: QuantumProgram,
        tags: list[str],
        most_seconds: int | None,
        *,
        dry_run: bool = False,
    ) -> str:
        """Submit one job, once, and return its id."""
        executor = Executor(mode)
        executor.options.environment.job_tags = tags
        if most_seconds is not None:
            executor.options.max_execution_time = most_seconds
        try:
            with self._without_retries():
                return executor.run(program, dry_run=dry_run).job_id()
        except (QiskitError, OSError) as error:
            raise NotSent(error) from None

    @contextmanager
    def _without_retries(self) -> Iterator[None]:
        """The client repeats a POST after a 5xx, which pays twice if the first was accepted.

        It has no option for that. A second job that arises anyway is found by its tag.
        """
        session = self._client._session
        address = f"{session.base_url}/jobs"
        session.mount(address, type(session.get_adapter(address))(max_retries=0))
        try:
            yield
        finally:
            session.adapters.pop(address, None)


def keep_rate(sent: Sequence[float]) -> None:
    """Wait until IBM's rate limit allows another job, after those `sent` at these times."""
    count, window = RATE
    if len(recent := sorted(sent)[-count:]) == count:
        time.sleep(min(max(recent[0] + window - time.time(), 0), window))


def _retrying(request: Callable[[], T]) -> T:
    """Make a request that is safe to repeat, and repeat it after a temporary failure."""
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except (QiskitError, OSError) as error:
            status, pause = _http_status(error), next(pauses, None)
            if pause is None or (400 <= status < 500 and status not in (408, 429)):
                raise Unfinished(
                    f"IBM did not serve a request: {reason(error)} Nothing is lost. Check the "
                    "network and the account, and try again."
                ) from None
            time.sleep(pause)


def _http_status(error: BaseException | None) -> int:
    """The status behind one of the client's errors; -1 if there was no answer."""
    while error is not None:
        if isinstance(error, IBMNotAuthorizedError):
            return 401
        if getattr(error, "status_code", -1) > 0:
            return error.status_code  # type: ignore[attr-defined]
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    return -1

"""Every request to IBM about jobs, through Qiskit's Runtime client."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch, Executor, QuantumProgram
from qiskit_ibm_runtime.exceptions import (
    IBMNotAuthorizedError,
    RuntimeInvalidStateError,
    RuntimeJobNotFound,
)

from pec_denoiser.execution.accounts import reason
from pec_denoiser.execution.directory import Unfinished
from pec_denoiser.model.steps import OUTCOMES

T = TypeVar("T")
#: The seconds to wait before each new try, after a 429, a 5xx or a lost connection.
PAUSES: Sequence[float] = (2, 5, 15, 30, 60, 60)
_STATES = {"RUNNING": "running", "DONE": "done", "ERROR": "failed", "CANCELLED": "cancelled"}


class NotSent(Exception):
    """A submission got no job id.

    Attributes:
        refused: the service said no, so there is certainly no job.
        passing: the same request may succeed later.
    """

    def __init__(self, error: BaseException) -> None:
        super().__init__(reason(error))
        status = _http_status(error)
        self.refused = 400 <= status < 500 and status != 408
        self.passing = status == 429 or not self.refused


class Link:
    """One backend, and the jobs of its instance."""

    def __init__(self, backend: Any) -> None:
        self.backend = backend

    def calibration(self) -> Any:
        """The calibration as it is now. The backend object keeps the one that it has."""
        return _patiently(lambda: self.backend.properties(datetime=datetime.now()))

    def tagged(self, tag: str) -> list[Any]:
        """All jobs with `tag`, the oldest first."""
        service, instance = self.backend.service, self.backend._instance
        return _patiently(
            lambda: service.jobs(job_tags=[tag], limit=None, descending=False, instance=instance)
        )

    def job(self, job_id: str) -> Any:
        """The job, or None if IBM does not know it."""

        def find() -> Any:
            with suppress(RuntimeJobNotFound):
                return self.backend.service.job(job_id)

        return _patiently(find)

    def state(self, job: Any) -> tuple[str, str | None]:
        """One of queued, running, done, failed and cancelled, and why the job failed."""

        def status() -> str:
            try:
                return job.status()
            except QiskitError:
                # A failed job's status is known even where its error message cannot be had.
                return job.status()

        state = _STATES.get(_patiently(status), "queued")
        if state != "failed":
            return state, None
        message = (job.error_message() or "").partition("\n")[2]
        if "maximum execution time" in (job.error_message() or ""):
            return "cancelled", "it reached its limit of QPU time"
        return state, reason(RuntimeError(message or "no reason given")).rstrip(".")

    def charged(self, job: Any) -> float | None:
        """The QPU seconds of a finished job, once they are settled."""
        usage: dict[str, Any] = {}
        with suppress(Unfinished):
            usage = _patiently(job.metrics).get("usage") or {}
        settled = usage.get("status", "pending") != "pending"
        return usage.get("qpu_charge_time_seconds") if settled else None

    def calibration_of(self, job: Any) -> Any:
        """The calibration at the time when `job` ran; None if IBM does not tell."""
        with suppress(Unfinished):
            return _patiently(job.properties)

    def outcomes(self, job: Any, label: str) -> list[np.ndarray]:
        """The final bits of each row of a finished job. Raises ValueError for a foreign result."""

        def download() -> Any:
            try:
                return job.result()
            except QiskitError as error:
                if _http_status(error) in (404, 410):
                    raise ValueError("IBM no longer has it") from None
                raise

        result = _patiently(download)
        if getattr(result, "passthrough_data", None) != {"chunk": label}:
            raise ValueError("it is empty or belongs to other circuits")
        return [np.asarray(item[OUTCOMES]) for item in result]

    def cancel(self, job: Any) -> None:
        def attempt() -> None:
            # Raised for a job that has ended meanwhile.
            with suppress(RuntimeInvalidStateError):
                job.cancel()

        _patiently(attempt)

    @contextmanager
    def mode(self, name: str | None) -> Iterator[Any]:
        """What jobs are sent to: the backend, or a batch that is closed to new jobs afterwards."""
        if name != "batch":
            yield self.backend
            return
        batch = _patiently(lambda: Batch(self.backend))
        try:
            yield batch
        finally:
            # A batch that is left open costs nothing, and expires.
            with suppress(QiskitError, OSError):
                batch.close()

    def send(
        self,
        mode: Any,
        circuits: Sequence[QuantumCircuit],
        shots: int,
        tags: list[str],
        most_seconds: int | None,
    ) -> str:
        """Submit one job, once, and return its id. The last tag comes back with the result."""
        executor = Executor(mode)
        executor.options.environment.job_tags = tags
        if most_seconds is not None:
            executor.options.max_execution_time = most_seconds
        try:
            with self._without_retries():
                return executor.run(program_of(circuits, shots, tags[-1])).job_id()
        except (QiskitError, OSError) as error:
            raise NotSent(error) from None

    @contextmanager
    def _without_retries(self) -> Iterator[None]:
        """The client repeats a POST after a 5xx, which pays twice if the first was accepted.

        It has no option for that. Should its insides change, twins are still found by their tag.
        """
        try:
            session = self.backend.service._get_api_client(self.backend._instance)._session
            address = f"{session.base_url}/jobs"
            session.mount(address, type(session.get_adapter(address))(max_retries=0))
        except AttributeError:
            session = None
        try:
            yield
        finally:
            if session is not None:
                session.adapters.pop(address, None)


def program_of(circuits: Sequence[QuantumCircuit], shots: int, label: str) -> QuantumProgram:
    """The circuits exactly as they are: the Executor adds no twirling or decoupling."""
    program = QuantumProgram(shots=shots, passthrough_data={"chunk": label})
    for circuit in circuits:
        program.append_circuit_item(circuit)
    return program


def _patiently(request: Callable[[], T]) -> T:
    """Make a request that is safe to repeat."""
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

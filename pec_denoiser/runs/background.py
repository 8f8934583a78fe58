"""The job that `Estimator.run` returns, whose work is done on a background thread."""

import contextvars
import os
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.providers import JobError, JobStatus

from pec_denoiser.errors import warn


class _Cancelled(JobError):
    """Ends the work of a job that was cancelled."""


def raise_if_cancelled(stop: threading.Event) -> None:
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

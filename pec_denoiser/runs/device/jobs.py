"""Circuits and shot counts in, counts out, through the `run` of any `BackendV2`.

Every job has a file, written before it is sent. What is still to send is always the shots wanted,
less those on disk and those under way, so no shot is counted twice and none is left out.
"""

import os
import threading
from collections.abc import Iterable, Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.providers import JobTimeoutError

from pec_denoiser._util.progress import report
from pec_denoiser.circuits.concrete import Row, bound
from pec_denoiser.errors import Unfinished
from pec_denoiser.estimation.histogram import Histogram, merged_counts
from pec_denoiser.execution.backend_v2 import (
    Limits,
    counts_in,
    read_counts,
    result_order,
    retriever,
)
from pec_denoiser.execution.batching import BACKOFF, Chunk, batched
from pec_denoiser.execution.confirmation import Confirm, confirm_chunks
from pec_denoiser.runs.directory import RunDirectory
from pec_denoiser.runs.snapshots import reserve_streams

#: The first and the longest pause between two looks at the jobs, in seconds.
POLL = (1.0, 30.0)
#: Errors of the connection. They say nothing of the job, which may still run and be charged.
_NO_ANSWER = (OSError, JobTimeoutError)
#: Qiskit's names for the state of a job, and other spellings that providers use.
_STATES = {
    **dict.fromkeys(("INITIALIZING", "VALIDATING", "QUEUED", "PENDING"), "queued"),
    "RUNNING": "running",
    **dict.fromkeys(("DONE", "COMPLETED"), "done"),
    **dict.fromkeys(("ERROR", "FAILED"), "failed"),
    **dict.fromkeys(("CANCELLED", "CANCELED"), "cancelled"),
}
_ENDED = ("done", "failed", "cancelled")
NEEDS_BACKEND = (
    "Open it in Python with Run(directory, backend), or repeat the call that started it with this "
    "directory. No shot is taken twice."
)


@dataclass
class Job:
    """One submission, as its file holds it.

    Attributes:
        state: "sending" until `run` answers, then "refused" or "sent". A sent job ends as
            "collected", "failed" or "cancelled". It is "missing" if its counts cannot be had,
            and is then asked for again until other jobs take its place and it is "replaced".
        kept: the rows whose counts arrived, each with its shots, where that is not all of them.
        note: a warning for the result.
    """

    number: int
    shots: int
    rows: list[int]
    state: str = "sending"
    id: str | None = None
    reason: str | None = None
    kept: list[list[int]] | None = None
    note: str | None = None

    @property
    def total(self) -> int:
        return self.shots * len(self.rows)

    @property
    def part(self) -> str:
        return f"job-{self.number:05d}"


class _Handle:
    """A provider's job. Its `result` waits on a thread, so that others can be kept meanwhile."""

    def __init__(self, job: Any) -> None:
        self.job = job
        self.answer: futures.Future[Any] | None = None

    def state(self) -> str:
        try:
            status = self.job.status()
        except Exception:
            return "unknown"
        return _STATES.get(str(getattr(status, "name", status)).upper(), "unknown")

    def ask(self) -> futures.Future[Any]:
        def wait(answer: futures.Future[Any]) -> None:
            try:
                answer.set_result(self.job.result())
            except BaseException as error:
                answer.set_exception(error)

        if self.answer is None:
            self.answer = futures.Future()
            threading.Thread(target=wait, args=(self.answer,), daemon=True).start()
        return self.answer


#: The jobs that a process has under way. They outlive an interrupted call, because many providers
#: cannot give a job back for its id.
_handles: dict[tuple[int, Path, int, str | None], _Handle] = {}


def store_circuits(directory: RunDirectory, rows: Iterable[Row], first: int) -> None:
    """Keep the circuits from index `first` on, to be sent whatever the device publishes then."""
    directory.write_rows(f"circuits/{first:07d}", rows)


def jobs_in(directory: RunDirectory) -> list[Job]:
    jobs = []
    for file in sorted((directory.path / "jobs").glob("[!.]*.json")):
        with directory.reading(name := f"jobs/{file.name}"):
            jobs.append(Job(**directory.read(name)))
    return jobs


class DeviceJobs:
    """Gets `shots[k]` shots of stored circuit k. `send` and `finish` need the directory's lock.

    Args:
        backend: None where only the directory is at hand.
        note: a warning that the result is to carry if anything is sent now.
    """

    def __init__(
        self, directory: RunDirectory, backend: Any, shots: Sequence[int], note: str | None = None
    ) -> None:
        self.directory, self.backend, self.shots, self.note = directory, backend, shots, note
        self.jobs = jobs_in(directory)
        #: Jobs that are under way but gave no answer in this call, by number, with the cause.
        self._silent: dict[int, str] = {}
        for job in self.jobs:
            if directory.has_counts(job.part):
                job.state = "collected"
            elif job.state == "collected":
                job.state, job.kept = "sent", None

    def unsent(self) -> np.ndarray:
        """For each circuit, the shots that are neither on disk nor under way."""
        left = np.array(self.shots, np.int64)
        for job in self._in("sent", "collected"):
            for row, shots in job.kept or [[row, job.shots] for row in job.rows]:
                left[row] -= shots
        return left

    def under_way(self) -> list[Job]:
        return self._in("sent")

    def catch_up(self) -> None:
        """Keep the counts of the jobs that have ended, and wait for none."""
        for job in self._in("sending"):
            self._mark(job, "missing", "its submission was interrupted")
        for job in self._in("sent", "missing"):
            self._poll(job)

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        """Submit all that is unsent. A refusal is raised once the jobs before it are kept."""
        if not self.unsent().any():
            return
        if self.backend is None:
            raise Unfinished(f"Sending needs the device's backend object. {NEEDS_BACKEND}")
        limits: Limits | None = Limits.of(self.backend)
        while limits is not None:
            todo = batched(self.unsent(), limits, ordered=bool(len(self._circuits[0][1])))
            if not confirmed:
                doubtful = sum(job.total for job in self._in("missing"))
                confirm_chunks(todo, self.backend.name, confirm, doubtful)
            self.directory.cancelled = False
            for job in self._in("missing"):
                self._mark(job, "replaced", job.reason)
            # Smaller jobs are more jobs, which is another cost than the one that was confirmed.
            limits, confirmed = self._send_all(todo, limits), False

    def finish(self, *, wait: bool, refusal: str = "") -> None:
        """Get the counts of the jobs under way. Raises `Unfinished` if any shot is then missing."""
        while wait and self._wait_for_one():
            pass
        if not wait:
            self.catch_up()
        lacking = int(self.unsent().sum()) + sum(j.total for j in self.under_way())
        if not lacking:
            return
        faults = [
            f"  job {job['chunk']}: {job['state']}"
            + "".join(f", {job[key]}" for key in ("id", "reason") if job[key])
            for job in self.described()
            if job["state"] not in ("collected", "replaced", "refused") or job["reason"]
        ]
        remedy = "Collect again later, or cancel the run to give up jobs that do not answer."
        if self.unsent().any():
            remedy = refusal or "Collect with confirm=True to send the missing shots."
        elif self.backend is None and self._silent:
            remedy = f"Fetching them needs the device's backend object. {NEEDS_BACKEND}"
        raise self.directory.incomplete(lacking, faults, remedy)

    def counts(self) -> list[Histogram]:
        """Each circuit's counts, once `finish` has returned."""
        pieces: list[list[Histogram]] = [[] for _ in self.shots]
        for job in self._in("collected"):
            for row, counts in self.directory.read(f"counts/{job.part}.json")["counts"].items():
                pieces[int(row)].append(Histogram.from_counts(counts, len(next(iter(counts)))))
        return [merged_counts(found) for found in pieces]

    def cancel(self) -> list[Job]:
        """Ask the device to drop the jobs under way, and return those that it was not told of."""
        beyond = []
        for job in self.under_way():
            try:
                handle = self._handle(job)
                if handle.state() not in _ENDED:
                    handle.job.cancel()
            except Exception:
                beyond.append(job)
        return beyond

    def described(self) -> list[dict[str, Any]]:
        """Each job's state, from the device where it can be asked. Writes nothing."""
        found = []
        for job in self.jobs:
            state = job.state
            if state == "sent":
                with suppress(Exception):
                    state = self._handle(job).state()
            facts = {"chunk": job.number, "shots": job.total, "state": state}
            found.append(facts | {"id": job.id, "reason": self._silent.get(job.number, job.reason)})
        return found

    def _in(self, *states: str) -> list[Job]:
        return [job for job in self.jobs if job.state in states]

    def _key(self, job: Job) -> tuple[int, Path, int, str | None]:
        return os.getpid(), self.directory.path, job.number, job.id

    def _mark(self, job: Job, state: str, reason: str | None = None) -> None:
        job.state, job.reason = state, reason
        self.directory.write(f"jobs/{job.number:05d}.json", asdict(job))
        if state not in ("sent", "missing"):
            _handles.pop(self._key(job), None)

    @cached_property
    def _circuits(self) -> list[Row]:
        circuits: list[Row] = []
        while len(circuits) < len(self.shots):
            circuits += self.directory.read_rows(f"circuits/{len(circuits):07d}")
        return circuits

    def _send_all(self, todo: list[Chunk], limits: Limits) -> Limits | None:
        """None once all is sent; tighter limits if the device refused a job for its size."""
        for done, chunk in enumerate(todo):
            report("Sending jobs", done, len(todo))
            while (error := self._submit(chunk)) is not None:
                if not isinstance(error, _NO_ANSWER):
                    if tighter := limits.after_refusal(str(error), len(chunk.rows), chunk.shots):
                        return tighter
                    # A queue that is full has room again once a job has left it.
                    if self._wait_for_one():
                        continue
                while self._wait_for_one():
                    pass
                raise Unfinished(
                    f"{self.backend.name} did not take a job of {len(chunk.rows):,} circuits with "
                    f"{chunk.shots:,} shots each ({_cause(error)}). All that arrived is kept in "
                    f"{self.directory}. Mend the cause, and collect with confirm=True to go on."
                ) from error
            # Some providers run a job before they answer, and its counts are then in memory alone.
            for job in self.under_way():
                if job.number not in self._silent and not self._poll(job):
                    break
        report("Sending jobs", len(todo), len(todo))
        return None

    def _submit(self, chunk: Chunk) -> Exception | None:
        self._unless_cancelled()
        job = Job(self.jobs[-1].number + 1 if self.jobs else 0, chunk.shots, chunk.rows)
        circuits = [
            bound(*self._circuits[row], name)
            for row, name in zip(job.rows, _names(job), strict=True)
        ]
        reserve_streams(self.backend, self.directory, job.total, len(circuits))
        self.jobs.append(job)
        self._mark(job, "sending")
        try:
            handle = _Handle(self.backend.run(circuits, shots=job.shots))
        except Exception as error:
            self._mark(
                job, "missing" if isinstance(error, _NO_ANSWER) else "refused", _cause(error)
            )
            return error
        with suppress(Exception):
            job.id = str(handle.job.job_id())
        job.note, _handles[self._key(job)] = self.note, handle
        self._mark(job, "sent")
        return None

    def _handle(self, job: Job) -> _Handle:
        if self._key(job) not in _handles:
            if self.backend is None:
                raise ConnectionError("the device cannot be asked without its backend object")
            retrieve = retriever(self.backend)
            if retrieve is None or job.id is None:
                raise LookupError("the backend has no retrieve_job to fetch it with")
            if (found := retrieve(job.id)) is None:
                raise LookupError("the provider does not know it")
            _handles[self._key(job)] = _Handle(found)
        return _handles[self._key(job)]

    def _poll(self, job: Job) -> bool:
        """Settle a job if it has ended. False if it is still to be waited for."""
        if job.state == "missing" and job.id is None and self._key(job) not in _handles:
            return True
        try:
            handle = self._handle(job)
        except Exception as error:
            self._failed(job, error, "unknown")
            return True
        state = handle.state()
        if state in _ENDED or (state, job.state) == ("unknown", "missing"):
            self._save_counts(job, handle)
            return True
        if job.state == "missing":
            self._mark(job, "sent")
        return False

    def _wait_for_one(self) -> bool:
        """Wait for the oldest job, and keep any that ends meanwhile. False if there is none."""
        waiting = [job for job in self.under_way() if job.number not in self._silent]
        if not waiting:
            return False
        job, pause = waiting[0], POLL[0]
        report(
            "Waiting for the device", len(self._in("collected")), len(self._in("sent", "collected"))
        )
        if self._poll(job):
            return True
        handle, cancelled = self._handle(job), self.directory.cancelled
        while not futures.wait([handle.ask()], pause).done:
            for other in waiting[1:]:
                if other.state == "sent" and other.number not in self._silent:
                    self._poll(other)
            if not cancelled:
                self._unless_cancelled()
            pause = min(BACKOFF * pause, POLL[1])
        self._save_counts(job, handle)
        return True

    def _failed(self, job: Job, error: Exception, state: str) -> None:
        """A job is given up only if it is known to have ended, or cannot be asked for at all."""
        unanswered = isinstance(error, _NO_ANSWER) or state in ("queued", "running")
        if state in ("failed", "cancelled"):
            self._mark(job, state, _cause(error))
        elif unanswered and not (self.directory.cancelled and self.backend is not None):
            self._silent[job.number] = _cause(error)
        else:
            self._mark(job, "missing", _cause(error))

    def _save_counts(self, job: Job, handle: _Handle) -> None:
        """Write the counts of every row that has sound ones."""
        answer = handle.ask()
        futures.wait([answer])
        handle.answer, circuits = None, self._circuits
        try:
            result = answer.result()
            order = result_order(result, _names(job))
        except Exception as error:
            self._failed(job, error, handle.state())
            return
        rows: dict[int, list[Histogram]] = {}
        fault: Exception | None = None
        for row, place in zip(job.rows, order, strict=True):
            try:
                found = read_counts(counts_in(result, place), circuits[row][0])
                if found.shots != job.shots:
                    fault = ValueError(f"a circuit has {found.shots:,} shots, not {job.shots:,}")
                if found.shots <= job.shots:
                    rows.setdefault(row, []).append(found)
                if found.shots < job.shots:
                    job.note = (
                        "The device returned fewer shots than it was asked for, and more were "
                        "taken. If it discards shots by their outcome, the values are biased."
                    )
            except Exception as error:
                fault = error
        if fault is not None and not rows:
            state = handle.state()
            self._failed(job, fault, state if state in ("failed", "cancelled") else "done")
            return
        counts = {row: merged_counts(pieces) for row, pieces in rows.items()}
        job.kept = None if fault is None else [[row, h.shots] for row, h in counts.items()]
        # The job's file first: without its counts, a "collected" job is fetched again.
        job.state, job.reason = "collected", None if fault is None else _cause(fault)
        self.directory.write(f"jobs/{job.number:05d}.json", asdict(job))
        self.directory.write_counts(job.part, counts, job=job.id)
        _handles.pop(self._key(job), None)

    def _unless_cancelled(self) -> None:
        if self.directory.cancelled:
            self.cancel()
            self.catch_up()
            raise Unfinished(
                "The run was cancelled. Collect it with confirm=True to send the rest."
            )


def _names(job: Job) -> list[str]:
    return [f"pec-{job.number}-{place}" for place in range(len(job.rows))]


def _cause(error: Exception) -> str:
    return f"{error!s:.200}".strip("'") or type(error).__name__

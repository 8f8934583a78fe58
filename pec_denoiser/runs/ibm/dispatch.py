"""Seeing a run's chunks through IBM, so that each is paid for once and counted once."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.progress import report
from pec_denoiser.errors import InputError, Unfinished, warn
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.confirmation import Confirm, Delivery, authorise, check_allowance
from pec_denoiser.execution.ibm import client as ibm
from pec_denoiser.execution.ibm.client import OUT_OF_TIME
from pec_denoiser.execution.ibm.conformance import calibration_change, check_circuits
from pec_denoiser.execution.ibm.packing import Chunk
from pec_denoiser.runs.ibm.ledger import UNDER_WAY, Attempt, Ledger

#: IBM takes this many jobs in this many seconds.
RATE = (5, 61.0)
#: How long a job whose submission got no answer is given to appear in IBM's list.
SETTLE = 30.0
_LOOKS = 6
#: The first and the longest pause between two looks at the jobs.
POLL = (2.0, 60.0)
_LONGEST_JOB = 10_800


def inspect(
    link: ibm.Link, circuits: Iterable[QuantumCircuit], fitted: Any, qubits: Sequence[int]
) -> None:
    """Check circuits against the device as it is now, and warn if that is not as `fitted`."""
    link.require_offered()
    now = link.calibration() or fitted
    check_circuits(circuits, link.backend.target, now, link.backend.name)
    if change := calibration_change(fitted, now, qubits):
        warn([change])


def afford(link: ibm.Link, chunks: Sequence[Chunk], queued: float = 0) -> None:
    """Return only if the instance has the QPU time for `chunks`, beside `queued` seconds."""
    seconds = sum(chunk.seconds for chunk in chunks)
    if caution := check_allowance(link.usage(), seconds, queued=queued):
        warn([caution])


class Dispatcher:
    """Sends, watches and fetches. All but `survey` and `cancel` need the directory's lock.

    Args:
        fitted: the calibration that the fit used.
        qubits: the device's qubits in use.
        watched: the jobs seen under way since the user last asked for the run to go on. A chunk
            is sent again unasked only after one plain failure among these.
    """

    def __init__(
        self,
        ledger: Ledger,
        link: ibm.Link,
        delivery: Delivery,
        fitted: Any,
        qubits: Sequence[int],
        watched: set[str],
    ) -> None:
        self.ledger, self.link, self.delivery = ledger, link, delivery
        self._fitted, self._qubits, self._watched = fitted, qubits, watched
        self._jobs: dict[str, Any] = {}

    def survey(self) -> None:
        """Learn from IBM which jobs exist, by their tags, and how they stand. Writes nothing."""
        ledger = self.ledger
        self._jobs = {job.job_id(): job for job in self.link.tagged(ledger.tag)}
        chunks = {ledger.label(chunk): chunk for chunk in range(len(ledger.chunks))}
        known = {attempt.id for attempt in ledger.attempts}
        for job_id, job in self._jobs.items():
            chunk = next((chunks[tag] for tag in job.tags or () if tag in chunks), None)
            if job_id not in known and chunk is not None:
                if not ledger.attempts_at(chunk, "sending", "absent"):
                    ledger.attempts.append(Attempt(chunk, time.time()))
                attempt = ledger.attempts_at(chunk, "sending", "absent")[-1]
                attempt.id, attempt.state, attempt.reason = job_id, "queued", None
        for attempt in ledger.attempts:
            if attempt.id and attempt.state in (*UNDER_WAY, "missing"):
                job = self._job(attempt)
                found = ("missing", "IBM does not know it") if job is None else self.link.state(job)
                attempt.state, attempt.reason = found
                # The user hears of a job that ran out of time, even if it did so unobserved.
                if attempt.state in UNDER_WAY or attempt.reason == OUT_OF_TIME:
                    self._watched.add(attempt.id)

    def cancel(self) -> None:
        self.survey()
        for attempt in self.ledger.attempts:
            if attempt.state in UNDER_WAY:
                self.link.cancel(self._job(attempt))

    def send(self, confirm: Confirm) -> None:
        """Send what IBM does not have, and return without waiting."""
        self._catch_up()
        self._offer(confirm)

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        """Get the counts of every chunk, or raise `Unfinished` and name those that are missing."""
        ledger, refusal, pause = self.ledger, "", POLL[0]
        self._catch_up()
        first = True
        while True:
            if not refusal and (first or not self._under_way()):
                try:
                    self._offer(confirm)
                except InputError as error:
                    # The jobs that are under way are paid for, and still worth waiting for.
                    refusal = str(error)
            total, first = len(ledger.chunks), False
            report("Waiting for IBM", total - len(ledger.outstanding()), total)
            if not wait or not self._under_way():
                break
            time.sleep(pause)
            pause = min(1.5 * pause, POLL[1])
            self._update()
        if missing := [ledger.describe(chunk) for chunk in ledger.outstanding()]:
            raise Unfinished(self._account(missing, refusal))

    def _account(self, missing: list[dict[str, Any]], refusal: str) -> str:
        lines = [
            f"The run in {self.ledger.directory} lacks {sum(m['shots'] for m in missing):,} shots, "
            "and leaving them out would bias the values:"
        ]
        for item in missing[:20]:
            details = ": ".join(filter(None, [item["id"] and f"job {item['id']}", item["reason"]]))
            lines.append(
                f"  chunk {item['chunk']}: {item['state']}" + f" ({details})" * bool(details)
            )
        lines += [f"  and {len(missing) - 20} more"] * (len(missing) > 20)
        if all(item["state"] in UNDER_WAY for item in missing):
            return "\n".join([*lines, "Collect again later."])
        again = "Collect with --yes, or confirm=True, to send those that are not under way again."
        return "\n".join([*lines, refusal or again])

    def _job(self, attempt: Attempt) -> Any:
        assert attempt.id is not None
        if self._jobs.get(attempt.id) is None:
            self._jobs[attempt.id] = self.link.job(attempt.id)
        return self._jobs[attempt.id]

    def _under_way(self) -> bool:
        outstanding = set(self.ledger.outstanding())
        return any(a.state in UNDER_WAY and a.chunk in outstanding for a in self.ledger.attempts)

    def _catch_up(self) -> None:
        """Take over from whoever worked on the run before, wherever they stopped."""
        for attempt in self.ledger.attempts:
            if attempt.state == "unusable" and attempt.id not in self._watched:
                # The download may have been at fault, and another costs nothing.
                attempt.state, attempt.reason = "done", None
        self._update()
        self._settle()

    def _settle(self) -> None:
        """Find out whether submissions without an answer became jobs."""
        for _ in range(_LOOKS):
            if any(attempt.state == "sending" for attempt in self.ledger.attempts):
                time.sleep(SETTLE / _LOOKS)
                self._update()
        for attempt in self.ledger.attempts:
            if attempt.state == "sending":
                attempt.state = "absent"
        self.ledger.save()

    def _update(self) -> None:
        ledger = self.ledger
        self.survey()
        ledger.save()
        for chunk in range(len(ledger.chunks)):
            for attempt in ledger.attempts_at(chunk, "done"):
                if not ledger.collected(chunk):
                    self._fetch(attempt)
            self._stop_twins(chunk)
        ledger.save()

    def _stop_twins(self, chunk: int) -> None:
        alive = [
            a for s in ("done", "running", "queued") for a in self.ledger.attempts_at(chunk, s)
        ]
        for attempt in alive[1:]:
            if attempt.state in UNDER_WAY:
                self.link.cancel(self._job(attempt))
        if len(alive) > 1:
            self.ledger.notes[f"twins {chunk}"] = (
                f"IBM had {len(alive)} jobs for chunk {chunk} "
                f"({', '.join(str(attempt.id) for attempt in alive)}). The shots of one are "
                "counted. The others were cancelled unless they had ended, and may be charged."
            )

    def _fetch(self, attempt: Attempt) -> None:
        ledger, job = self.ledger, self._job(attempt)
        chunk = ledger.chunks[attempt.chunk]
        if job is None:
            attempt.state, attempt.reason = "missing", "IBM does not know it"
            return
        try:
            rows = self.link.outcomes(job, ledger.label(attempt.chunk))
            shape = (chunk.shots, len(self._qubits))
            if len(rows) != len(chunk.rows) or any(row.shape != shape for row in rows):
                raise ValueError(f"it is not {len(chunk.rows)} circuits of {chunk.shots} shots")
        except Unfinished:
            raise
        except (ValueError, KeyError, TypeError) as error:
            attempt.state, attempt.reason = "unusable", f"its result is unusable: {error!s:.120}"
            return
        # Noted before the counts are kept: a chunk that has its counts is not looked at again.
        calibration = self.link.calibration_of(job)
        if calibration is None:
            ledger.notes["unchecked"] = (
                f"IBM did not tell the calibration under which job {attempt.id} ran, so it may "
                "have changed since the fit."
            )
        elif change := calibration_change(self._fitted, calibration, self._qubits):
            ledger.notes["calibration"] = change
        ledger.save()
        shots: dict[int, list[np.ndarray]] = {}
        for index, bits in zip(chunk.rows, rows, strict=True):
            shots.setdefault(index, []).append(bits)
        counts = {i: Histogram.from_shots(np.concatenate(bits)) for i, bits in shots.items()}
        ledger.directory.write_counts(ledger.part(attempt.chunk), counts, job=attempt.id)

    def _due(self, chunk: int) -> bool:
        tried = self.ledger.attempts_at(chunk)
        if any(attempt.state in (*UNDER_WAY, "done", "sending") for attempt in tried):
            return False
        return [attempt.state for attempt in tried if attempt.id in self._watched] in (
            [],
            ["failed"],
        )

    def _spent(self) -> float:
        """The QPU seconds that the run's jobs have taken, or may still take."""
        total = 0.0
        for attempt in self.ledger.attempts:
            if attempt.id is None:
                continue
            estimate = self.ledger.chunks[attempt.chunk].seconds
            if attempt.state in UNDER_WAY:
                total += attempt.limit or estimate
                continue
            if attempt.seconds is None and (job := self._job(attempt)) is not None:
                attempt.seconds = self.link.charged(job)
            total += estimate if attempt.seconds is None else attempt.seconds
        return total

    def clear(
        self, chunks: Sequence[Chunk], circuits: Iterable[QuantumCircuit], confirm: Confirm
    ) -> None:
        """Return only if these may be sent."""
        spent = 0.0 if self.delivery.max_qpu_seconds is None else self._spent()
        inspect(self.link, circuits, self._fitted, self._qubits)
        under_way = [a.chunk for a in self.ledger.attempts if a.state in UNDER_WAY]
        afford(self.link, chunks, sum(self.ledger.chunks[chunk].seconds for chunk in under_way))
        authorise(chunks, self.link.backend.name, self.delivery, confirm, spent=spent)

    def _offer(self, confirm: Confirm) -> None:
        """Check the chunks that are due, have them confirmed, and send them."""
        ledger = self.ledger
        due = [chunk for chunk in ledger.outstanding() if self._due(chunk)]
        if not due:
            return
        self._unless_cancelled()
        chunks = [ledger.chunks[chunk] for chunk in due]
        circuits = {id(c): c for chunk in due for c in ledger.circuits(chunk)}
        limits = self._limits(due)
        self.clear(chunks, circuits.values(), confirm)
        with self.link.mode(self.delivery.mode) as mode:
            for done, number in enumerate(due):
                report("Sending jobs", done, len(due))
                self._send_one(mode, number, limits.get(number))
        report("Sending jobs", len(due), len(due))
        self._unless_cancelled()

    def _limits(self, due: Sequence[int]) -> dict[int, int]:
        """Each chunk's share of the cap, in seconds. Refuses one that has proved too small."""
        ledger, cap = self.ledger, self.delivery.max_qpu_seconds
        if cap is None:
            return {}
        seconds = {chunk: ledger.chunks[chunk].seconds for chunk in due}
        # Each job may overrun its estimate by the same factor, which keeps the sum in the cap.
        slack = (cap - self._spent()) / sum(seconds.values())
        limits = {c: int(min(slack * each + 1e-9, _LONGEST_JOB)) for c, each in seconds.items()}
        for tried in (attempt for chunk in due for attempt in ledger.attempts_at(chunk)):
            if tried.reason == OUT_OF_TIME and tried.limit and limits[tried.chunk] <= tried.limit:
                raise InputError(
                    f"Chunk {tried.chunk} did not finish in {tried.limit} s of QPU time, and "
                    f"max_qpu_seconds = {cap:g} leaves it no more than that, so it was not sent "
                    "again. Raise the cap."
                )
        return limits

    def _send_one(self, mode: Any, chunk: int, limit: int | None) -> None:
        ledger, pauses = self.ledger, iter(ibm.PAUSES)
        circuits, tags = ledger.circuits(chunk), [ledger.tag, ledger.label(chunk)]
        while True:
            self._keep_rate()
            self._unless_cancelled()
            attempt = Attempt(chunk, time.time(), limit=limit)
            ledger.attempts.append(attempt)
            ledger.save()
            try:
                job_id = self.link.send(mode, circuits, ledger.chunks[chunk].shots, tags, limit)
            except ibm.NotSent as error:
                attempt.state, attempt.reason = (
                    "refused" if error.refused else "sending",
                    str(error),
                )
                ledger.save()
                self._settle()
                pause = next(pauses, None)
                if attempt.id is None and (pause is None or not error.passing):
                    raise Unfinished(
                        f"IBM did not take chunk {chunk}: {error} What was sent before is safe. "
                        f"Collect {ledger.directory} with --yes, or confirm=True, to try again."
                    ) from None
                if attempt.id is None:
                    time.sleep(pause or 0)
                    self._update()
                if ledger.attempts_at(chunk, *UNDER_WAY, "done") or attempt.id is not None:
                    self._watched.update(filter(None, [attempt.id]))
                    return
            else:
                attempt.id, attempt.state, attempt.sent = job_id, "queued", time.time()
                self._watched.add(job_id)
                ledger.save()
                return

    def _keep_rate(self) -> None:
        count, window = RATE
        recent = sorted(a.sent for a in self.ledger.attempts if a.state != "refused")[-count:]
        if len(recent) == count:
            time.sleep(min(max(recent[0] + window - time.time(), 0), window))

    def _unless_cancelled(self) -> None:
        if self.ledger.directory.cancelled:
            # A job may have gone out while the other process was cancelling.
            self.cancel()
            raise Unfinished(
                "The run was cancelled. Collect it with --yes, or confirm=True, to send the rest."
            )

"""Seeing a run's chunks through a provider, so that each shot is paid for once and counted once.

What is still to send is always the shots wanted, less those on disk and those under way.
"""

import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import ceil
from typing import Any

import numpy as np

from pec_denoiser._util.heap import trim_heap
from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.binding import discarded
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.errors import InputError, Unfinished, warn
from pec_denoiser.execution.batching import Chunk, Packing, batched
from pec_denoiser.execution.confirmation import Confirm, approve, is_asked
from pec_denoiser.execution.provider import (
    OUT_OF_TIME,
    UNDER_WAY,
    Order,
    Refusal,
    Ticket,
)
from pec_denoiser.runs.book import Attempt, receipt_name
from pec_denoiser.runs.directory import MOST_LISTED, RunDirectory, Unwritable
from pec_denoiser.runs.tracking import Tracker

_AGAIN = "with --yes, or confirm=True,"


class Ledger(Tracker):
    """Sends what a run lacks. It serves one call, under the directory's lock.

    Attributes:
        cap: `max_qpu_seconds`, for all of the run's jobs.
    """

    cap: float | None = None

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        """Start the missing shots. With `confirmed`, the user has just agreed to their cost."""
        if self.book.lacking.any():
            with self._taking_over():
                self._send_due(confirm, confirmed)

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        """Get the missing counts onto the disk, or raise `Unfinished` and name the jobs."""

        def refusal_to_send() -> str:
            """It is told at the end: the jobs under way are paid for, and are fetched first."""
            try:
                self._send_due(confirm)
            except InputError as error:
                return str(error)
            return ""

        if not self.book.lacking.any():
            return
        with self._taking_over():
            refusal = refusal_to_send()
            while wait and self.wait():
                if not refusal and not self.awaited():
                    refusal = refusal_to_send()
            if self.cap is not None:
                self._spent()  # Noted now, for whatever else has to stay within the cap.
            if any(name.startswith("counts/") for name in self.book.unwritten):
                self._require_written()
            if lacking := int(self.book.lacking.clip(0).sum()):
                raise self.directory.incomplete(lacking, self._faults(), refusal or self._remedy())

    def add(self, workload: Workload, packing: Packing, confirm: Confirm) -> None:
        """Have further circuits confirmed, and store them."""
        self._approve(packing.chunks, packing.circuits, confirm)
        self.book.store(workload, packing)
        self.watched.clear()

    def warn_if_left(self) -> None:
        """Warn a caller who does not wait, if jobs would be lost when its process ends."""
        if self.book.attempts(*UNDER_WAY) and not self.provider.durable:
            message = (
                f"{self.provider.name} has no retrieve_job, so only this process can fetch its "
                "jobs. Collect the run before the process ends, or their shots are lost."
            )
            warn([message])

    @contextmanager
    def _taking_over(self) -> Iterator[None]:
        """Go on from wherever the last call stopped.

        Once the user has been told of a cancellation or a failure, a new call may undo it.
        """
        self._question = ""
        try:
            self.catch_up()
            yield
        except BaseException as error:
            self.watched.clear()
            if self._question and self._question in str(error):
                for number, attempt in self.book.attempts("missing"):
                    attempt.told = True
                    self.book.save(number)
            if isinstance(error, Unwritable):
                raise self._unwritten(error) from error
            raise

    def _require_written(self) -> None:
        if failure := self.book.flush():
            raise failure

    def _unwritten(self, failure: Unwritable) -> Unfinished:
        """The error that names every job whose counts are not on disk."""
        book, lines = self.book, [f"{failure} Nothing more is sent meanwhile."]
        counts = {name: found for name, found in book.unwritten.items() if "counts" in found}
        ids = [str(attempt.id) for _, attempt in book.attempts(*UNDER_WAY)]
        if ids := ids + [found["job"] for found in counts.values()]:
            lines.append(f"These jobs exist, and collecting fetches them: {', '.join(ids)}.")
        if ids and not self.provider.durable:
            lines.append("Only this process can do so. Keep it running.")
        if counts and not self.provider.durable:
            with suppress(OSError, Unwritable):
                spare = RunDirectory(tempfile.mkdtemp(prefix="pec-denoiser-"))
                for name, found in counts.items():
                    spare.write(name, found)
                lines.append(f"Or move the files in {spare}/counts to {self.directory}/counts.")
        return Unfinished(" ".join(lines))

    def _faults(self) -> list[str]:
        lines = []
        for job in self.described():
            if job["state"] != "replaced" and (job["state"] != "collected" or job["reason"]):
                why = ": ".join(filter(None, [job["id"] and f"job {job['id']}", job["reason"]]))
                lines.append(f"  chunk {job['chunk']}: {job['state']}" + (why and f" ({why})"))
        return lines

    def _remedy(self) -> str:
        if self.unclaimed().any():
            return f"Collect {_AGAIN} to send the shots that are not under way."
        later = "Collect again later, or cancel the run to give up jobs that do not answer."
        return self.provider.obstacle or later

    def _send_due(self, confirm: Confirm, confirmed: bool = False) -> None:
        """Check the chunks that are due, have them confirmed, and send them."""
        while (left := self.unclaimed(self._held_back())).any():
            if self.provider.obstacle:
                raise Unfinished(self.provider.obstacle)
            self._unless_cancelled()
            due = self._chunks_for(left)
            limits, remark = self._time_limits(due), self._ask_about_missing(confirm)
            rows = (self.rows[index] for chunk in due.values() for index in chunk.rows)
            circuits = {id(row.template): row.template for row in rows}.values()
            self._approve(list(due.values()), circuits, confirmed or confirm, remark)
            for number, attempt in self.book.attempts("missing", "unusable"):
                attempt.state = "replaced"
                self.provider.release(number)
                self.book.save(number)
            if self._send_all(due, limits):
                return
            # Smaller jobs are more jobs, which is another cost than the one that was confirmed.
            confirmed = False

    def _held_back(self) -> list[int]:
        """The chunks whose job ended badly under the user's eyes, who hears of that first."""
        held = []
        for number, entry in self.book.entries.items():
            seen = [a.state for a in entry.attempts if (number, a.id) in self.watched]
            if set(seen) - {"failed"} or len(seen) > self.provider.retries:
                held.append(number)
        return held

    def _chunks_for(self, left: np.ndarray) -> dict[int, Chunk]:
        """The stored chunks that the device still allows, and new ones for the other shots."""
        book, limits = self.book, self.provider.limits()
        due, left = self.fitting(left, limits)
        timed = (entry.chunk for entry in book.entries.values() if entry.rows)
        pace = max((chunk.seconds / chunk.total for chunk in timed), default=0)
        rest = batched(left, limits, ordered=any(self.twirls))
        rest = [chunk._replace(seconds=ceil(pace * chunk.total)) for chunk in rest]
        return due | dict(enumerate(rest, book.next_number))

    def _ask_about_missing(self, confirm: Confirm) -> str:
        """A remark on the bill, if jobs may exist whose shots would now be bought again.

        A yes that was given beforehand does not cover those. It does once the user has been told.
        """
        if not (missing := self.book.attempts("missing")):
            return ""
        totals = [self.book.entries[number].chunk.total for number, _ in missing]
        shots = f"{sum(totals):,} shots" if all(totals) else "Some shots"
        names = (attempt.id or f"chunk {number}" for number, attempt in missing[:MOST_LISTED])
        reasons = dict.fromkeys(str(attempt.reason) for _, attempt in missing[:MOST_LISTED])
        jobs = f"{', '.join(names)}: {'; '.join(reasons)}"
        lost = f"{shots} were sent before and cannot be found, and may be charged too"
        told = self.provider.free or all(attempt.told for _, attempt in missing)
        if not told and not is_asked(confirm):
            self._question = f"{lost} ({jobs}). Nothing was sent, so that you can look first."
            if self.provider.durable and (nameless := [n for n, a in missing if a.id is None]):
                file = receipt_name(nameless[0], "ID")
                self._question += (
                    f" If the provider lists such a job, make the empty file {file} in "
                    f"{self.directory}, with the job's id for ID and any / in it as %2F. "
                    "Collecting then fetches it."
                )
            raise Unfinished(
                f"{self._question} To buy the shots again, repeat the call with confirm=True or "
                "--yes."
            )
        if confirm and not is_asked(confirm):
            warn([f"{lost} ({jobs}). They are bought again."])
        return f" ({lost}; {jobs})"

    def _spent(self) -> float:
        """The QPU seconds that the run's jobs have taken, or may still take."""
        for number, entry in self.book.entries.items():
            for attempt in entry.attempts:
                if attempt.id and attempt.state not in UNDER_WAY and attempt.seconds is None:
                    attempt.seconds = self.provider.charged(Ticket(number, attempt.id))
                    self.book.save(number)
        return self.book.spent()

    def _approve(
        self, chunks: Sequence[Chunk], circuits: Iterable[Any], confirm: Confirm, remark: str = ""
    ) -> None:
        queued = sum(self.book.entries[n].seconds for n, _ in self.book.attempts(*UNDER_WAY))
        spent = 0.0 if self.cap is None else self._spent()
        facts: Any = {"spent": spent, "queued": queued, "remark": remark}
        approve(self.provider, chunks, circuits, confirm, self.cap, **facts)

    def _time_limits(self, due: dict[int, Chunk]) -> dict[int, int]:
        """Each chunk's share of the cap, in seconds. Refuses one that has proved too small."""
        if self.cap is None:
            return {}
        # Each job may overrun its estimate by the same factor, which keeps the sum in the cap.
        slack = (self.cap - self._spent()) / max(sum(c.seconds for c in due.values()), 1)
        limits = {number: int(slack * chunk.seconds + 1e-9) for number, chunk in due.items()}
        for number, tried in self.book.attempts("cancelled"):
            if tried.reason == OUT_OF_TIME and 0 < limits.get(number, 0) <= (tried.limit or 0):
                raise InputError(
                    f"Chunk {number} did not finish in {tried.limit} s of QPU time, and "
                    f"max_qpu_seconds = {self.cap:g} leaves it no more than that, so it was not "
                    "sent again. Raise the cap."
                )
        return limits

    def _send_all(self, due: dict[int, Chunk], limits: dict[int, int]) -> bool:
        """True once all are sent, and False if the device wants smaller jobs."""
        try:
            with self.provider.sending(self.cap and self.cap - self._spent()):
                for number, chunk in tracked(due.items(), "Sending jobs", len(due)):
                    refusal = self._send_one(number, chunk, limits.get(number))
                    if refusal and refusal.again == "smaller":
                        return False
                    if refusal:
                        raise Unfinished(
                            f"{self.provider.name} did not take chunk {number}: {refusal.reason}. "
                            f"It has {len(chunk.rows):,} circuits of {chunk.shots:,} shots. What "
                            "was sent before is safe. Mend the cause, and collect "
                            f"{self.directory} {_AGAIN} to go on."
                        )
            self._require_written()
        except InputError:
            # The error may end this process, and with it the only way to the jobs under way.
            while not self.provider.durable and self.wait():
                pass
            raise
        discarded(0, last=True)
        trim_heap()
        self._unless_cancelled()
        return True

    def _send_one(self, number: int, chunk: Chunk, limit: int | None) -> Refusal | None:
        """Offer a chunk until a job comes of it, or until trying again cannot help."""
        provider, book, pauses = self.provider, self.book, iter(self.provider.pauses)
        order = Order(number, chunk.shots, [self.rows[index] for index in chunk.rows], limit)
        order = order._replace(prepared=provider.prepare(order))
        while True:
            tried = (attempt for entry in book.entries.values() for attempt in entry.attempts)
            provider.pace(attempt.sent for attempt in tried if attempt.state != "refused")
            self._unless_cancelled()
            self._require_written()
            book.begin(number, chunk, attempt := Attempt(sent=time.time(), limit=limit))
            answer = provider.submit(order)
            if isinstance(answer, Ticket):
                self.note_sent(answer, attempt)
                return None
            attempt.state, attempt.reason = (
                "refused" if answer.certain else "sending",
                answer.reason,
            )
            book.save(number)
            if not answer.certain:
                self.settle()
            if attempt.id is not None:
                self.watched.add(Ticket(number, attempt.id))
                return None
            if answer.again == "after a pause" and (pause := next(pauses, None)) is not None:
                time.sleep(pause)
                self.update()
                if book.entries[number].having(*UNDER_WAY, "done"):
                    return None
            elif answer.again != "when there is room" or not self._room_was_made():
                return answer

    def _room_was_made(self) -> bool:
        """Wait until one of the run's jobs has left the queue. False if it has none there."""
        before = len(self.awaited())
        while len(self.awaited()) == before and self.wait():
            pass
        return len(self.awaited()) < before

    def _unless_cancelled(self) -> None:
        if self.directory.cancelled:
            self.stop()
            raise Unfinished(f"The run was cancelled. Collect it {_AGAIN} to send the rest.")

"""Finding out how a run's jobs stand, and keeping the counts of those that have ended."""

import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pec_denoiser._util.progress import report
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.circuits.twirls import flipped_bits
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.histogram import Histogram, merged_counts
from pec_denoiser.execution.batching import Chunk, JobRow, Packing
from pec_denoiser.execution.limits import Limits
from pec_denoiser.execution.provider import (
    OUT_OF_TIME,
    UNDER_WAY,
    Order,
    Provider,
    Status,
    Ticket,
    polling_pauses,
)
from pec_denoiser.runs.book import Attempt, Book
from pec_denoiser.runs.directory import MOST_LISTED, Damaged, RunDirectory

#: How often the provider's list is read for a job whose submission got no answer.
_LOOKS = 6
#: States in which a chunk needs no further job, the most hopeful first.
_ALIVE = ("done", "running", "queued", "sent")
_FEWER_SHOTS = (
    "The device returned fewer shots than it was asked for, and more were taken. If it discards "
    "shots by their outcome, the values are biased."
)


class Tracker:
    """The half of the ledger that sends nothing. `progress` and `cancel` need no lock.

    Args:
        shots: as a `Workload` has them.
        twirls: likewise.
        connect: gives the provider. It is not called once all counts are on disk.
        repack: gives the circuits from an index on anew, in case that their files are damaged.
        watched: the jobs that were seen under way since the user last heard of a fault.
    """

    def __init__(
        self,
        directory: RunDirectory,
        shots: Sequence[int],
        twirls: Sequence[int],
        connect: Callable[[], Provider],
        repack: Callable[[int], tuple[Workload, Packing]],
        watched: set[Ticket],
    ) -> None:
        self.directory, self.book, self.twirls = directory, Book(directory, shots), twirls
        self._connect, self._repack, self.watched = connect, repack, watched
        self._pauses, self._giving_up = polling_pauses(), False
        #: A row for each circuit. `catch_up` reads them.
        self.rows: list[JobRow] = []

    @cached_property
    def provider(self) -> Provider:
        return self._connect()

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        """The state of a run that lacks shots, and that of each job. Writes nothing."""
        if self.book.lacking.any():
            self._look()
        jobs, unsent = self.described(), self.unclaimed().any()
        states = {job["state"] for job in jobs}
        if self.directory.cancelled or "cancelled" in states:
            return "cancelled", jobs
        if unsent or "sending" in states:
            faulty = any(job["reason"] for job in jobs) or "failed" in states
            return "running" if self.directory.busy else "failed" if faulty else "interrupted", jobs
        return next((s for s in _ALIVE[1:] if s in states), "ready"), jobs

    def described(self) -> list[dict[str, Any]]:
        """Each chunk's state: that of its most hopeful job, or else of its last."""
        found, (due, _) = [], self.fitting(self.unclaimed())
        for number, entry in sorted(self.book.entries.items()):
            best = next(
                iter(entry.having(*_ALIVE) or entry.attempts[::-1]), Attempt(state="absent")
            )
            state, arrived = best.state, self.book.collected.get(number)
            if arrived is not None:
                state = "collected"
            elif state in ("refused", "absent", "replaced") and number in due:
                state = "unsent"
            elif state not in (*_ALIVE, "sending", "missing") and number not in due:
                state = "replaced"
            if entry.attempts or number in due:
                shots = entry.chunk.total or sum((arrived or {}).values())
                facts = {"chunk": number, "shots": shots, "state": state}
                found.append(facts | {"id": best.id, "reason": best.reason})
        return found

    def unclaimed(self, also: Iterable[int] = ()) -> np.ndarray:
        """The shots of each circuit that are not on disk, under way, or in the chunks `also`."""
        book, left = self.book, self.book.lacking.copy()
        for number in {number for number, _ in book.attempts(*_ALIVE, "sending")}.union(also):
            np.subtract.at(left, book.entries[number].rows, book.entries[number].shots)
            for index, shots in book.collected.get(number, {}).items():
                left[index] += shots
        return left.clip(0)

    def fitting(
        self, left: np.ndarray, limits: Limits | None = None
    ) -> tuple[dict[int, Chunk], np.ndarray]:
        """The stored chunks without a job that hold shots of `left`, and what they leave over."""
        found, settled = {}, {n for n, _ in self.book.attempts(*_ALIVE, "sending")}
        for number, entry in sorted(self.book.entries.items()):
            if entry.rows and number not in settled and number not in self.book.collected:
                rest = left - entry.shots * np.bincount(entry.rows, minlength=len(left))
                if rest.min() >= 0 and (not limits or limits.allow(len(entry.rows), entry.shots)):
                    found[number], left = entry.chunk, rest
        return found, left

    def cancel(self) -> None:
        """Stop whichever process works on the run, and the jobs under way."""
        self.watched.clear()
        if not self.book.lacking.any():
            return
        self.directory.cancelled = True
        self._look()
        if beyond := self._drop_jobs():
            how = "Use Run(directory, backend).cancel(), or c" if self.provider.obstacle else "C"
            message = (
                "Nothing more is sent, but the device could not be told to drop the jobs "
                f"{', '.join(beyond[:MOST_LISTED])}. They may still run and be charged. "
                f"{how}ancel them at the provider."
            )
            warn([message])

    def stop(self) -> None:
        """Heed a cancellation by another process, which may not have known of every job."""
        self.update()
        self._drop_jobs()
        self.update()

    def catch_up(self) -> None:
        """Find out what became of every job since the last call, and wait for none."""
        if not self.watched:
            self._giving_up = self.directory.cancelled and not self.provider.obstacle
            self.directory.cancelled = False
        self._find("sending", "missing")
        self._read_rows()
        # A download may have been at fault, and another costs nothing.
        for number, attempt in self.book.attempts(*_ALIVE, "missing", "unusable"):
            just_seen = attempt.state == "unusable" and (number, attempt.id) in self.watched
            if attempt.id and not just_seen:
                self._poll(number, attempt)
        self._drop_twins()
        self.settle()

    def settle(self) -> None:
        """Find out whether submissions without an answer became jobs."""
        seconds = self.provider.settle
        for _ in range(_LOOKS if seconds else 1):
            if self.book.attempts("sending"):
                time.sleep((seconds or 0) / _LOOKS)
                self.update()
        for number, attempt in self.book.attempts("sending"):
            attempt.state = "missing" if seconds is None else "absent"
            attempt.reason = attempt.reason or "its submission was interrupted"
            self.book.save(number)

    def note_sent(self, ticket: Ticket, attempt: Attempt) -> None:
        """Note the job that a submission has just made."""
        attempt.id, attempt.state, attempt.sent = ticket.id, "sent", time.time()
        self.watched.add(ticket)
        self.book.leave_receipt(ticket)
        self.book.entries[ticket.chunk].note(*self.provider.notes())
        self.book.save(ticket.chunk)
        # The counts of a job that has run already may be in memory alone.
        for number, waiting in self.awaited() if self.provider.blocking else ():
            if self._poll(number, waiting) in UNDER_WAY:
                break

    def awaited(self) -> list[tuple[int, Attempt]]:
        """The jobs under way, less those that gave no answer in this call."""
        return [item for item in self.book.attempts(*UNDER_WAY) if item[1].reason is None]

    def wait(self) -> bool:
        """Wait a while for the first job, and keep any that ends. False if there is no point."""
        if not (awaited := self.awaited()):
            return False
        if self.directory.cancelled:
            self.stop()
            return False
        done, (number, first) = len(self.book.collected), awaited[0]
        report(f"Waiting for {self.provider.name}", done, done + len(awaited))
        if self.provider.wait(Ticket(number, str(first.id)), next(self._pauses)):
            self._poll(number, first)
        else:
            self.update()
        if not self.awaited():
            report(f"Waiting for {self.provider.name}", done + len(awaited), done + len(awaited))
        return True

    def update(self) -> None:
        """Ask about every job under way."""
        self._find("sending")
        for number, attempt in self.awaited():
            self._poll(number, attempt)
        self._drop_twins()

    def _drop_jobs(self) -> list[str]:
        """Cancel the jobs under way, and return the ids of those that could not be reached."""
        tickets = [Ticket(n, str(attempt.id)) for n, attempt in self.book.attempts(*UNDER_WAY)]
        return [ticket.id for ticket in tickets if not self.provider.cancel(ticket)]

    def _drop_twins(self) -> None:
        """Of several jobs for one chunk, one counts."""
        for number, entry in self.book.entries.items():
            if len(entry.attempts) > 1 and len(alive := entry.having(*_ALIVE)) > 1:
                for twin in (twin for twin in alive[1:] if twin.state in UNDER_WAY):
                    self.provider.cancel(Ticket(number, str(twin.id)))
                    self._poll(number, twin)
                entry.note(
                    f"{self.provider.name} had {len(alive)} jobs for chunk {number} "
                    f"({', '.join(sorted(str(attempt.id) for attempt in alive))}). The shots of "
                    "one are counted. The others were cancelled unless they had ended, and may be "
                    "charged."
                )
                self.book.save(number)

    def _find(self, *states: str) -> None:
        """Attach the jobs that the provider lists, above all for attempts in these states."""
        wanted = [number for number, attempt in self.book.attempts(*states) if not attempt.id]
        for ticket in self.provider.find(wanted):
            self.book.attach(ticket)

    def _look(self) -> None:
        """Learn how the jobs stand, without fetching or writing. Ended ones stay to be fetched."""
        self._find()
        for number, attempt in self.book.attempts(*UNDER_WAY):
            status = self.provider.status(Ticket(number, str(attempt.id)))
            # The process that sent the job may still have it in hand.
            elsewhere = status.state == "missing" and not self.provider.durable
            attempt.state, attempt.reason = Status("sent") if elsewhere else status

    def _poll(self, number: int, attempt: Attempt) -> str:
        """Bring an attempt up to date, and return its state."""
        ticket = Ticket(number, str(attempt.id))
        status = self.provider.status(ticket)
        if status == Status("sent") and attempt.state in ("missing", "unusable"):
            status = Status("done")  # It had ended, and its provider tells no states.
        if status.state in ("done", "failed", "cancelled") and number not in self.book.collected:
            status = self._fetch(ticket, status)
        silent = status.state in UNDER_WAY and status.reason is not None
        if silent and (self._giving_up or attempt.state == "missing"):
            status, attempt.told = Status("missing", status.reason), attempt.told or self._giving_up
        # The user hears of a job that ran out of time, even if it did so unobserved.
        if status.state in UNDER_WAY or status.reason == OUT_OF_TIME:
            self.watched.add(ticket)
        if status != (attempt.state, attempt.reason) or status.state == "done":
            attempt.state, attempt.reason = status
            self.book.save(number)
        return status.state

    def _fetch(self, ticket: Ticket, status: Status) -> Status:
        """Keep the counts of every row that has no more shots than were asked for."""
        entry = self.book.entries[ticket.chunk]
        if not entry.rows:
            return Status("missing", "the list of its circuits is damaged")
        order = Order(ticket.chunk, entry.shots, [self.rows[index] for index in entry.rows])
        status, delivered, notes = self.provider.fetch(ticket, status, order)
        reason, pieces = status.reason, dict[int, list[Histogram]]()
        for place, found in delivered.items():
            index = entry.rows[place]
            if found.shots != entry.shots:
                reason = f"a circuit has {found.shots:,} shots, not {entry.shots:,}"
            if found.shots < entry.shots:
                notes = [*notes, _FEWER_SHOTS]
            if order.rows[place].boxed:
                # Stored counts have the flips of the circuit's own seed, whoever drew the twirl.
                flips = flipped_bits(self.twirls[index], found.bits.shape[1])
                found = found._replace(bits=found.bits ^ flips.astype(np.uint8))
            if found.shots <= entry.shots:
                pieces.setdefault(index, []).append(found)
        if not pieces:
            return Status("unusable", reason) if delivered else status
        counts = {index: merged_counts(found) for index, found in pieces.items()}
        # A job that was given up may turn up after others have taken its shots.
        if not (counts := {i: h for i, h in counts.items() if h.shots <= self.book.lacking[i]}):
            return Status("replaced")
        self.book.keep(ticket, counts, notes)
        if not self.book.unwritten:
            self.provider.release(ticket.chunk)
        return Status("done", reason)

    def _read_rows(self) -> None:
        """Circuits whose files are damaged are built and stored again, where that can be done."""
        while (first := len(self.rows)) < len(self.twirls):
            try:
                self.rows += self.book.stored_rows(first)
            except Damaged as damage:
                try:
                    anew = self._repack(first)
                except InputError as error:
                    raise InputError(f"{damage} It cannot be made again. {error}") from error
                for number in [n for n, entry in self.book.entries.items() if entry.attempts]:
                    self.book.save(number)
                self.book.store(*anew)
                self.rows += self.book.stored_rows(first)

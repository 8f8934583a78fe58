"""What is on file about a run's jobs: their circuits, every attempt to send one, and what came.

The counts are the data, and all else is bookkeeping. So a chunk with counts is collected whatever
its other files say, and a damaged file of a job only means that its fate has to be asked for.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from pydantic import BaseModel

from pec_denoiser.circuits.binding import bytes_of, discarded
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import Chunk, JobRow, Packing
from pec_denoiser.execution.provider import UNDER_WAY, Ticket
from pec_denoiser.runs.directory import Damaged, RunDirectory, Unwritable

_VERSION = 3
#: Where versions 1 and 2 have all attempts at IBM.
_IBM_FILE = "jobs.json"


class Attempt(BaseModel):
    """One submission. It is written down before it is made, so none goes unnoticed.

    Attributes:
        state: "sending" until the answer is known, and "refused" or "absent" if no job came of it.
            Then that of a `Status`, or "replaced" once other jobs take a missing one's place.
        sent: when, in seconds since 1970.
        limit: the QPU seconds at which the job is stopped.
        seconds: the QPU seconds that it was charged, where they have been asked for.
        told: the user has been told that it is missing, and may be paid for twice.
    """

    state: str = "sending"
    sent: float = 0
    id: str | None = None
    reason: str | None = None
    limit: int | None = None
    seconds: float | None = None
    told: bool = False


class ChunkRecord(BaseModel):
    """A chunk, its attempts, and warnings for the result. It has no rows if they are lost."""

    shots: int = 0
    rows: list[int] = []
    seconds: int = 0
    attempts: list[Attempt] = []
    notes: list[str] = []

    @property
    def chunk(self) -> Chunk:
        return Chunk(self.shots, self.rows, self.seconds)

    def having(self, *states: str) -> list[Attempt]:
        """The attempts in the first state, then those in the second, and so on."""
        return [attempt for state in states for attempt in self.attempts if attempt.state == state]

    def note(self, *notes: str) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *notes]))


class Book:
    """The jobs that give circuit k its `shots[k]` shots. Making one writes nothing.

    Attributes:
        entries: by the number of their chunk.
        collected: for each chunk with counts, the shots of each of its circuits.
        lacking: for each circuit, the shots that have not arrived.
        unwritten: the content of each file that could not be written so far, by its name.
    """

    def __init__(self, directory: RunDirectory, shots: Sequence[int]) -> None:
        self.directory, self.lacking = directory, np.array(shots, np.int64)
        self.entries: dict[int, ChunkRecord] = {}
        self.collected: dict[int, dict[int, int]] = {}
        self.unwritten: dict[str, dict[str, Any]] = {}
        self._read_chunks()
        self._read_ibm_file()
        for name, found in self._files(r"jobs/(\d+)\.json"):
            self._read_entry(name, int(found[1]))
        for _, found in self._files(r"jobs/(\d+)\.(.+)\.id"):
            self.attach(Ticket(int(found[1]), unquote(found[2])))
        for name, found in self._files(r"counts/(?:chunk|job)-(\d+)\.json"):
            with suppress(Damaged), directory.reading(name):
                facts = (directory.path / name).stat()
                stamp = facts.st_ino, facts.st_mtime_ns, facts.st_size
                job_id, notes, arrived = _summary(directory.path, name, stamp)
                self._count(Ticket(int(found[1]), job_id), notes, arrived)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for entry in self.entries.values() for note in entry.notes))

    @property
    def next_number(self) -> int:
        return max(self.entries, default=-1) + 1

    def attempts(self, *states: str) -> list[tuple[int, Attempt]]:
        """The attempts in these states at chunks without counts, each with its chunk's number."""
        return [
            (number, attempt)
            for number, entry in self.entries.items()
            if number not in self.collected
            for attempt in entry.attempts
            if attempt.state in states
        ]

    def spent(self) -> float:
        """The QPU seconds that the jobs have taken, or may still take, as far as is on file."""
        total = 0.0
        for entry in self.entries.values():
            for attempt in (attempt for attempt in entry.attempts if attempt.id):
                known = attempt.limit if attempt.state in UNDER_WAY else attempt.seconds
                total += entry.seconds if known is None else known
        return total

    def attach(self, ticket: Ticket) -> Attempt:
        """The attempt that made a job. One that lacks an id gets it, or else one is added."""
        entry = self.entries.setdefault(ticket.chunk, ChunkRecord())
        if known := [attempt for attempt in entry.attempts if attempt.id == ticket.id]:
            return known[-1]
        nameless = [a for a in entry.having("absent", "missing", "sending") if a.id is None]
        if not nameless:
            entry.attempts.append(Attempt())
        attempt = (nameless or entry.attempts)[-1]
        attempt.id, attempt.state, attempt.reason = ticket.id, "sent", None
        return attempt

    def begin(self, number: int, chunk: Chunk, attempt: Attempt) -> None:
        """Write down a submission. Nothing may be sent unless this returns."""
        entry = self.entries.setdefault(number, ChunkRecord(**chunk._asdict()))
        content = entry.model_copy(update={"attempts": [*entry.attempts, attempt]}).model_dump()
        self.directory.write(f"jobs/{number:05d}.json", {"version": _VERSION, **content})
        entry.attempts.append(attempt)

    def leave_receipt(self, ticket: Ticket) -> None:
        """Put an id into the name of an empty file, which a full disk takes and no cut harms."""
        with suppress(OSError):
            (self.directory.path / receipt_name(ticket.chunk, quote(ticket.id, safe=""))).touch()

    def save(self, number: int) -> None:
        content = self.entries[number].model_dump()
        self.unwritten[f"jobs/{number:05d}.json"] = {"version": _VERSION, **content}
        self.flush()

    def keep(self, ticket: Ticket, counts: Mapping[int, Histogram], notes: Sequence[str]) -> None:
        """Write a chunk's counts. They go into one file, whichever job they are from."""
        self._count(ticket, notes, {index: found.shots for index, found in counts.items()})
        name = f"counts/job-{ticket.chunk:05d}.json"  # As versions 1 and 2 have it outside IBM.
        self.unwritten[name if self.directory.has(name) else name.replace("job", "chunk")] = {
            "job": ticket.id,
            "notes": self.entries[ticket.chunk].notes,
            "counts": {str(index): found.to_counts() for index, found in counts.items()},
        }
        self.flush()

    def flush(self) -> Unwritable | None:
        """Write what is `unwritten`, the counts first. A failure is returned, and tried again."""
        failure = None
        for name in sorted(self.unwritten):
            try:
                self.directory.write(name, self.unwritten[name])
            except Unwritable as error:
                failure = error
            else:
                del self.unwritten[name]
        return failure

    def store(self, workload: Workload, packing: Packing) -> None:
        """Keep circuits and chunks, to be sent whatever the device publishes by then.

        They count once the run has their shots.
        """
        stem, (rows, places) = f"chunks/{packing.first:07d}", packing.rows(workload)
        self.directory.write_rows(stem, (row[:2] for row in rows))
        content = {"version": _VERSION, "number": self.next_number, "circuits": places}
        content["boxed"] = [place for place, row in enumerate(rows) if row.boxed]
        content["chunks"] = [chunk._asdict() for chunk in packing.chunks]
        self.directory.write(f"{stem}.json", content)
        size = bytes_of({id(row.template): row.template for row in rows}.values())
        del rows
        discarded(size)
        self.entries |= enumerate(
            (ChunkRecord(**c._asdict()) for c in packing.chunks), self.next_number
        )

    def stored_rows(self, first: int) -> list[JobRow]:
        """A row for each of the circuits that were stored together, from index `first` on."""
        directory, stem, old = self.directory, f"chunks/{first:07d}", f"circuits/{first:07d}"
        if not directory.has(f"{stem}.json") and directory.has(f"{old}.qpy.gz"):
            return [JobRow(*row) for row in directory.read_rows(old)]
        with directory.reading(f"{stem}.json"):
            content, rows = directory.read(f"{stem}.json"), directory.read_rows(stem)
            if not content["circuits"]:
                raise ValueError("it lists no circuit")
            boxed = set(content.get("boxed", ()))
            return [JobRow(rows[k][0], rows[k][1], k in boxed) for k in content["circuits"]]

    def _files(self, pattern: str) -> Iterator[tuple[str, re.Match[str]]]:
        folder = pattern.partition("/")[0]
        for file in sorted((self.directory.path / folder).glob("*")):
            if found := re.fullmatch(pattern, name := f"{folder}/{file.name}"):
                yield name, found

    def _read_chunks(self) -> None:
        """Before version 3, a file's chunks have their numbers only from the files before it."""
        expected = 0
        for name, found in self._files(r"chunks/(\d+)\.json"):
            with suppress(Damaged), self.directory.reading(name):
                content, first = self.directory.read(name), int(found[1])
                if first < len(self.lacking) and ("number" in content or first == expected):
                    entries = [ChunkRecord(**chunk) for chunk in content["chunks"]]
                    self.entries |= enumerate(entries, content.get("number", self.next_number))
                    expected = -1 if "number" in content else first + len(content["circuits"])

    def _read_ibm_file(self) -> None:
        """It stays as it is. A chunk that is worked on gets a file of its own, which prevails."""
        with suppress(Damaged), self.directory.reading(_IBM_FILE):
            content = self.directory.read(_IBM_FILE)
            for attempt in content["attempts"]:
                entry = self.entries.setdefault(int(attempt["chunk"]), ChunkRecord())
                entry.attempts.append(Attempt(**attempt))
                entry.note(*content["notes"].values())

    def _read_entry(self, name: str, number: int) -> None:
        try:
            with self.directory.reading(name):
                content = self.directory.read(name)
                entry = (
                    ChunkRecord(**content) if "attempts" in content else _from_version_1(content)
                )
                if not all(0 <= row < len(self.lacking) for row in entry.rows):
                    raise ValueError("it names a circuit that the run does not have")
            self.entries[number] = entry
        except Damaged:
            unknown = Attempt(reason=f"its file {name} is damaged")
            self.entries.setdefault(number, ChunkRecord()).attempts.append(unknown)

    def _count(self, ticket: Ticket, notes: Sequence[str], arrived: dict[int, int]) -> None:
        self.lacking[list(arrived)] -= np.array(list(arrived.values()), np.int64)
        self.attach(ticket).state = "done"
        self.entries[ticket.chunk].note(*notes)
        self.collected[ticket.chunk] = arrived


def receipt_name(number: int, job_id: str) -> str:
    return f"jobs/{number:05d}.{job_id}.id"


def _from_version_1(job: dict[str, Any]) -> ChunkRecord:
    """The file of a job outside IBM, where every attempt had a number of its own."""
    state = job["state"]
    if state in ("sent", "collected"):
        state = "sent" if job["id"] else "sending"
    attempt = Attempt(state=state, id=job["id"], reason=job["reason"])
    notes = [job["note"]] if job["note"] else []
    return ChunkRecord(shots=job["shots"], rows=job["rows"], attempts=[attempt], notes=notes)


@lru_cache(2**12)
def _summary(path: Path, name: str, _stamp: object) -> tuple[str, list[str], dict[int, int]]:
    """The job, the warnings and each circuit's shots in a file of counts, which may be large."""
    content = RunDirectory(path).read(name)
    arrived = {int(index): sum(counts.values()) for index, counts in content["counts"].items()}
    return content["job"] or "unnamed", content.get("notes", []), arrived

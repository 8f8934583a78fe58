"""What is on file about a run at IBM: its chunks, and every attempt to send one."""

from dataclasses import asdict, dataclass
from typing import Any

from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.execution.ibm.packing import JobRow, Packing, job_rows
from pec_denoiser.runs.directory import RunDirectory

_FILE = "jobs.json"
#: States in which a job will still deliver.
UNDER_WAY = ("queued", "running")


@dataclass
class Attempt:
    """One submission. It is written down before it is made, so none goes unnoticed.

    Attributes:
        sent: when, in seconds since 1970.
        state: "sending" until the answer is known, "refused" or "absent" if no job came of it,
            then "queued", "running", "done", "failed" or "cancelled". "missing" if IBM no longer
            knows the job, and "unusable" if its result is not what was asked for.
        limit: the QPU seconds at which IBM stops the job.
        seconds: the QPU seconds that it was charged, where they have been asked for.
    """

    chunk: int
    sent: float
    state: str = "sending"
    id: str | None = None
    reason: str | None = None
    limit: int | None = None
    seconds: float | None = None


def store_packing(
    directory: RunDirectory, workload: Workload, packing: Packing, first: int
) -> None:
    """Keep the circuits of the settings from `first` on. They count once recipe.json has them."""
    rows, places = job_rows(workload, packing)
    directory.write_rows(_pack_name(first), (row[:2] for row in rows))
    content: dict[str, Any] = {
        "circuits": [places[index] for index in sorted(places)],
        "chunks": [chunk._asdict() for chunk in packing.chunks],
    }
    if any(len(row.angles) for row in rows):
        content |= {"version": 2, "boxed": [k for k, row in enumerate(rows) if row.boxed]}
    directory.write(f"{_pack_name(first)}.json", content)


def notes_in(directory: RunDirectory) -> list[str]:
    """The warnings that came up while the jobs ran."""
    with directory.reading(_FILE):
        return list(directory.read(_FILE)["notes"].values()) if directory.has(_FILE) else []


def _pack_name(first: int) -> str:
    return f"chunks/{first:07d}"


class Ledger:
    """The chunks of a run with `settings` settings, and what has become of them.

    Attributes:
        notes: warnings for the result, by their subject.
    """

    def __init__(self, directory: RunDirectory, run_id: str, settings: int) -> None:
        self.directory = directory
        self.tag = f"pec-{run_id}"
        self.chunks: list[Chunk] = []
        self._places: list[tuple[str, int]] = []
        self._rows: dict[str, list[JobRow]] = {}
        self._boxed: dict[str, set[int]] = {}
        while len(self._places) < settings:
            name = _pack_name(len(self._places))
            with directory.reading(f"{name}.json"):
                content = directory.read(f"{name}.json")
                if not content["circuits"]:
                    raise ValueError("it lists no circuit")
                self.chunks += [Chunk(**chunk) for chunk in content["chunks"]]
                self._places += [(name, place) for place in content["circuits"]]
                self._boxed[name] = set(content.get("boxed", ()))
        self._saved: dict[str, Any] = {"attempts": [], "notes": {}}
        with directory.reading(_FILE):
            self._saved = directory.read(_FILE) if directory.has(_FILE) else self._saved
            self.attempts = [Attempt(**attempt) for attempt in self._saved["attempts"]]
            self.notes: dict[str, str] = dict(self._saved["notes"])

    def save(self) -> None:
        content = {"attempts": list(map(asdict, self.attempts)), "notes": dict(self.notes)}
        if content != self._saved:
            self.directory.write(_FILE, content, indent=1)
            self._saved = content

    def label(self, chunk: int) -> str:
        """The tag of every job for this chunk, and of no other."""
        return f"{self.tag}-{chunk}"

    def rows(self, chunk: int) -> list[JobRow]:
        places = [self._places[row] for row in self.chunks[chunk].rows]
        for name in {name for name, _ in places} - self._rows.keys():
            found = enumerate(self.directory.read_rows(name))
            self._rows[name] = [JobRow(*row, k in self._boxed[name]) for k, row in found]
        return [self._rows[name][place] for name, place in places]

    def is_boxed(self, setting: int) -> bool:
        """Whether IBM draws the twirl of this setting."""
        name, place = self._places[setting]
        return place in self._boxed[name]

    @staticmethod
    def part(chunk: int) -> str:
        """The name of the one file that a chunk's counts go into, whichever job they are from."""
        return f"chunk-{chunk:05d}"

    def collected(self, chunk: int) -> bool:
        return self.directory.has_counts(self.part(chunk))

    def outstanding(self) -> list[int]:
        return [chunk for chunk in range(len(self.chunks)) if not self.collected(chunk)]

    def attempts_at(self, chunk: int, *states: str) -> list[Attempt]:
        return [a for a in self.attempts if a.chunk == chunk and (a.state in states or not states)]

    def spent(self) -> float:
        """The QPU seconds that the jobs have taken, or may still take, as far as is on file."""
        total = 0.0
        for attempt in (a for a in self.attempts if a.id is not None):
            known = attempt.limit if attempt.state in UNDER_WAY else attempt.seconds
            total += self.chunks[attempt.chunk].seconds if known is None else known
        return total

    def describe(self, chunk: int) -> dict[str, Any]:
        """A chunk's state: that of its most hopeful job, or else of its last."""
        tried = self.attempts_at(chunk)
        ranked = [a for state in ("done", "running", "queued") for a in tried if a.state == state]
        best = next(iter(ranked or tried[::-1]), None)
        state = "unsent" if best is None or best.state in ("refused", "absent") else best.state
        return {
            "chunk": chunk,
            "shots": self.chunks[chunk].total,
            "state": "collected" if self.collected(chunk) else state,
            "id": best and best.id,
            "reason": best and best.reason,
        }

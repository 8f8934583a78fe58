"""The files of a run. docs/run-directory.md describes them."""

import gzip
import io
import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from filelock import FileLock, Timeout
from qiskit import QuantumCircuit, qpy

from pec_denoiser._util.causes import cause_of
from pec_denoiser._util.files import OLDEST_QPY, write_atomically
from pec_denoiser._util.validation import require_format
from pec_denoiser.circuits.binding import Row
from pec_denoiser.errors import InputError, Unfinished
from pec_denoiser.estimation.histogram import Histogram, merged_counts
from pec_denoiser.experiment.settings import Experiment

#: Each file has the lowest version whose readers understand it. 2 adds twirls with a calibration.
VERSIONS = (1, 2)
#: 3 has the same files for the jobs of every provider, and a recipe for a list of circuits.
_LATER_VERSIONS = {f"pec-denoiser {name}": (3,) for name in ("jobs", "chunks", "recipe")}
#: Written last when a run is made: a directory without it holds no run.
RUN_FILE = "run.json"
#: The calibration that the last result was fitted to.
NOISE_FILE = "noise.json"
_LOCK = "run.lock"
#: Long enough to outlast another process that only looks whether the run is busy.
_LOCK_SECONDS = 0.5
_CANCELLED = "cancelled"
_STARTING = "starting"
#: A simulation saves its counts this often, in seconds, and when it is interrupted: little is
#: lost in a crash, and thousands of circuits need few files.
SAVE_INTERVAL = 3.0


#: A message lists at most this many jobs.
MOST_LISTED = 20


class Busy(InputError):
    """Another process or thread holds a run's lock."""


class Damaged(InputError):
    """One of a run's files is missing or cannot be read."""


class Unwritable(Unfinished):
    """One of a run's files cannot be written, as on a full disk."""


class RunDirectory:
    """Reads and writes one run's files. Every write replaces a whole file at once."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()

    def __str__(self) -> str:
        inside = self.path.is_relative_to(Path.cwd())
        return str(self.path.relative_to(Path.cwd()) if inside else self.path)

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    @property
    def holds_run(self) -> bool:
        """False also where a start was cut short while it wrote its last file."""
        if not self.has(_STARTING) or not self.has(RUN_FILE):
            return self.has(RUN_FILE)
        with suppress(Damaged):
            return bool(self.read(RUN_FILE))
        return False

    def require_run(self) -> None:
        if not self.has(RUN_FILE):
            raise InputError(
                f"There is no run in {self}: it has no {RUN_FILE}. Give the directory that "
                "`run` or `submit` wrote."
            )

    def require_room(self) -> None:
        """Refuse to start a run among files that are not the remains of starting one."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self} is a file. Give a directory for the run.")
        existing = next(folder for folder in (self.path, *self.path.parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"Cannot write to {self}. Give a directory that you may write to.")
        names = {item.name for item in self.path.glob("[!.]*")} - {_LOCK}
        if names and (_STARTING not in names or names & {"counts", "jobs", "jobs.json"}):
            raise InputError(
                f"{self} is not empty and has no {RUN_FILE}. Give a new or empty directory, so "
                "that nothing is overwritten."
            )

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Mark the files of the block as ours, so that a start that was cut short can be redone."""
        self._put(_STARTING, "")
        for name in ("job.toml", "circuit.qpy.gz"):
            (self.path / name).unlink(missing_ok=True)
        with self.writing():
            yield
        (self.path / _STARTING).unlink()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only process that works on the run. The lock ends with the process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / _LOCK)
            lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise Busy(
                f"Another process is working on {self}, or another thread. Wait for it or stop "
                "it; `status` and `cancel` work meanwhile."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self}: {error.strerror}. Give a directory that you may write to."
            ) from error
        try:
            yield
        finally:
            lock.release()

    @property
    def busy(self) -> bool:
        """Whether anyone holds the lock."""
        try:
            with FileLock(self.path / _LOCK, timeout=0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    @property
    def cancelled(self) -> bool:
        """A flag that is set without the lock, to stop the process that holds it."""
        return self.has(_CANCELLED)

    @cancelled.setter
    def cancelled(self, value: bool) -> None:
        if value:
            self._put(_CANCELLED, "")
        else:
            (self.path / _CANCELLED).unlink(missing_ok=True)

    def write(self, name: str, content: Mapping[str, Any], *, indent: int | None = None) -> None:
        stamped = {"format": _format(name), "version": 1, **content}
        text = json.dumps(stamped, indent=indent, ensure_ascii=False)
        self._put(name, text + "\n")

    def read(self, name: str) -> dict[str, Any]:
        with self.reading(name):
            content = json.loads((self.path / name).read_bytes())
            foreign = ValueError("it is another kind of file")
            versions = (*VERSIONS, *_LATER_VERSIONS.get(_format(name), ()))
            require_format(content, f"{self}/{name}", _format(name), versions, foreign)
        del content["format"], content["version"]
        return content

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Blame the file `name` for whatever goes wrong in the block."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            remedy = "Restore it from a copy"
            if name.startswith("counts/"):
                remedy = "Delete it and collect again, which gets those counts anew"
            raise Damaged(
                f"{self}/{name} is missing or damaged ({cause_of(error)}). {remedy}."
            ) from error

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Explain a failure of the disk in the block."""
        try:
            yield
        except OSError as error:
            raise Unwritable(
                f"Cannot write to {self}: {error.strerror or error}. Make room there or mend the "
                "cause, and repeat the call."
            ) from error

    def _put(self, name: str, content: str | bytes) -> None:
        with self.writing():
            write_atomically(self.path / name, content)

    def write_circuits(self, name: str, circuits: Sequence[QuantumCircuit]) -> None:
        stream = io.BytesIO()
        qpy.dump(list(circuits), stream)
        self._put(name, gzip.compress(stream.getvalue(), 3, mtime=0))

    def read_circuits(self, name: str) -> list[QuantumCircuit]:
        with self.reading(name):
            content = gzip.decompress((self.path / name).read_bytes())
            if content[6] < OLDEST_QPY:
                raise ValueError("it has an old QPY version, which is not safe to read")
            return qpy.load(io.BytesIO(content))

    def write_rows(self, stem: str, rows: Iterable[Row]) -> None:
        """Each template once, and beside them the place and the angles of each row."""
        templates: dict[int, tuple[int, QuantumCircuit]] = {}
        places, angles = [], []
        for template, values in rows:
            places.append(templates.setdefault(id(template), (len(templates), template))[0])
            angles.append(values)
        (self.path / f"{stem}.npz").unlink(missing_ok=True)
        if len(templates) < len(places) or any(map(len, angles)):
            # As `np.savez_compressed` writes it, but at the level that is several times faster.
            with ZipFile(stream := io.BytesIO(), "w", ZIP_DEFLATED, compresslevel=1) as archive:
                for name, array in (("places", places), ("angles", np.concatenate(angles))):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
            self._put(f"{stem}.npz", stream.getvalue())
        self.write_circuits(f"{stem}.qpy.gz", [template for _, template in templates.values()])

    def read_rows(self, stem: str) -> list[Row]:
        templates = self.read_circuits(f"{stem}.qpy.gz")
        sizes = np.array([template.num_parameters for template in templates])
        if not sizes.any() and not self.has(f"{stem}.npz"):
            return [(template, np.zeros(0)) for template in templates]
        with self.reading(f"{stem}.npz"), np.load(self.path / f"{stem}.npz") as arrays:
            places = arrays["places"]
            angles = np.split(arrays["angles"], np.cumsum(sizes[places])[:-1])
            return [(templates[place], row) for place, row in zip(places, angles, strict=True)]

    def _write_simulated(self, counts: Mapping[int, Histogram]) -> None:
        table = {str(index): histogram.to_counts() for index, histogram in counts.items()}
        self.write(f"counts/aer-{min(counts):07d}.json", {"counts": table})

    def save_stream(self, counts: Iterable[tuple[int, Histogram]]) -> None:
        """Keep a simulation's counts as they come, a file every few seconds."""
        held: dict[int, Histogram] = {}
        saved = time.monotonic()
        try:
            for index, histogram in counts:
                held[index] = histogram
                if time.monotonic() - saved >= SAVE_INTERVAL:
                    # Emptied first, so that an interruption never saves a setting twice.
                    full, held = held, {}
                    self._write_simulated(full)
                    saved = time.monotonic()
                    if self.cancelled:
                        raise Unfinished(f"The run in {self} was cancelled. Collect it to go on.")
        finally:
            if held:
                self._write_simulated(held)

    def _pieces(self, experiment: Experiment) -> Iterator[tuple[int, Histogram]]:
        for file in sorted((self.path / "counts").glob("[!.]*.json")):
            name = f"counts/{file.name}"
            with self.reading(name):
                try:
                    pieces = [
                        (int(index), Histogram.from_counts(counts, experiment.width))
                        for index, counts in self.read(name)["counts"].items()
                    ]
                except InputError as error:
                    if name in str(error):
                        raise
                    raise ValueError(error) from error
                if not all(0 <= index < len(experiment.settings) for index, _ in pieces):
                    raise ValueError("it names a circuit that the run does not have")
            yield from pieces

    def shots_done(self, experiment: Experiment) -> np.ndarray:
        """How many shots of each setting are on disk."""
        done = np.zeros(len(experiment.settings), np.int64)
        for index, histogram in self._pieces(experiment):
            done[index] += histogram.shots
        return done

    def counts(self, experiment: Experiment) -> Iterator[tuple[int, Histogram]]:
        """Each setting's counts, added up over all files. Anything but the planned shots raises."""
        left = np.array([setting.shots for setting in experiment.settings], np.int64)
        open_: dict[int, list[Histogram]] = {}
        for index, histogram in self._pieces(experiment):
            left[index] -= histogram.shots
            if left[index] < 0:
                raise InputError(
                    f"{self}/counts holds more shots of circuit {index} than were planned. Remove "
                    "the files that were copied into it."
                )
            open_.setdefault(index, []).append(histogram)
            if not left[index]:
                yield index, merged_counts(open_.pop(index))
        if left.any():
            raise self.incomplete(int(left.sum()), [], "Collect it first.")

    def incomplete(self, shots: int, jobs: list[str], remedy: str) -> Unfinished:
        """The error for a run that lacks `shots`, with a line for each job that is at fault."""
        head = (
            f"The run in {self} lacks {shots:,} shots, and leaving them out would bias "
            "the values. All that arrived is kept."
        )
        more = [f"  and {len(jobs) - MOST_LISTED} more"] * (len(jobs) > MOST_LISTED)
        return Unfinished("\n".join([head, *jobs[-MOST_LISTED:], *more, remedy]))


def _format(name: str) -> str:
    return "pec-denoiser " + name.partition("/")[0].removesuffix(".json")

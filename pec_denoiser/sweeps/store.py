"""Finished work on disk, filed under a digest of all that it depends on. Sweeps and figures resume.

So a changed job cannot be served an old number, and points that it did not touch are kept.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from secrets import randbelow
from typing import Any, NamedTuple, TypeVar

from pec_denoiser._util.files import read_json, require_writable, write_atomically
from pec_denoiser._util.hashing import digest
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser._util.validation import require_format
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError

FORMAT = "pec-denoiser sweep"
VERSION = 1
Task = TypeVar("Task")


class PointResult(NamedTuple):
    """A point's rows of numbers and its denoiser, or why there are none."""

    rows: list[Any]
    denoiser: Denoiser | None
    warnings: list[str]
    error: str | None = None


def point_digest(content: object) -> str:
    """Like `json_digest`, but dates and complex numbers count by their `repr`."""
    return digest(json.dumps(content, sort_keys=True, default=repr), length=20)


class Store:
    """The points in a folder. `computed` counts those that were saved since it was opened."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.computed = folder, 0

    def table_name(self, key: str) -> str:
        return f"points/{key}.table.json"

    def results(
        self, tasks: Mapping[str, Task], compute: Callable[[Task], PointResult], stage: str
    ) -> dict[str, PointResult]:
        """Each key's result. One that is missing or damaged is computed, and saved at once."""
        found = {key: result for key in tasks if (result := self._load(key))}
        missing = [key for key in tasks if key not in found]
        results = run_tasks(compute, [tasks[key] for key in missing], stage) if missing else []
        for result, key in zip(results, missing, strict=True):
            found[key] = result
            if result.error is None:
                self._save(key, result)
        return found

    def _load(self, key: str) -> PointResult | None:
        path = self.folder / f"points/{key}.json"
        if not path.exists():
            return None
        try:
            saved = read_json(path, "point")
            table = Denoiser.load(self.folder / self.table_name(key)) if saved["table"] else None
            whole = saved["check"] == point_digest([key, saved["rows"], saved["warnings"]])
        except (InputError, LookupError, TypeError):
            return None
        return PointResult(saved["rows"], table, saved["warnings"]) if whole else None

    def _save(self, key: str, result: PointResult) -> None:
        """The numbers are written last, and mark the point as done."""
        rows, denoiser, warnings, _ = result
        if denoiser is not None:
            denoiser.save(self.folder / self.table_name(key))
        check = point_digest([key, rows, warnings])
        saved = {"rows": rows, "warnings": warnings, "table": denoiser is not None, "check": check}
        write_atomically(self.folder / f"points/{key}.json", json.dumps(saved, indent=1) + "\n")
        self.computed += 1


def open_sweep(folder: Path, job: str) -> tuple[int, bool]:
    """Make a sweep's directory if it is new, and note the digest of its job.

    Returns:
        A seed to stand in for a job's missing one, so that a resumed sweep has the same, and
        whether the directory was last used for another job.
    """
    path = folder / "sweep.json"
    known: dict[str, Any] = {"format": FORMAT, "version": VERSION, "seed": randbelow(2**32)}
    require_writable(path)
    if path.exists():
        known = _read_description(path)
    elif folder.exists() and any(not p.name.startswith(".") for p in folder.iterdir()):
        raise InputError(f"{folder} holds other files and no sweep. Name a new directory.")
    write_atomically(path, json.dumps(known | {"job": job}, indent=1) + "\n")
    return known["seed"], known.get("job", job) != job


def _read_description(path: Path) -> dict[str, Any]:
    damaged = InputError(
        f"{path} is damaged or is no sweep's. Restore it, or name a new directory."
    )
    try:
        known = read_json(path, "sweep")
    except InputError:
        raise damaged from None
    require_format(known, path, FORMAT, [VERSION], damaged)
    if not isinstance(known.get("seed"), int):
        raise damaged
    return known

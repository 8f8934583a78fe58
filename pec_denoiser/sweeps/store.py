"""A sweep's directory. Each finished point is filed under a digest of all that it depends on.

So a changed job cannot be served an old number, and points that it did not touch are kept.
"""

import json
from pathlib import Path
from secrets import randbelow
from typing import Any

from pec_denoiser._util.files import read_json, require_writable, write_atomically
from pec_denoiser._util.hashing import digest
from pec_denoiser._util.validation import require_format
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.sweeps.points import Outcome

FORMAT = "pec-denoiser sweep"
VERSION = 1


def point_digest(content: object) -> str:
    """Like `json_digest`, but dates and complex numbers count by their `repr`."""
    return digest(json.dumps(content, sort_keys=True, default=repr), length=20)


class Store:
    """The directory, made if it is new.

    Attributes:
        seed: stands in for a job's missing seed, so that a resumed sweep has the same one.
        changed: whether the directory was last used for another job.
        computed: how many points have been saved since it was opened.
    """

    def __init__(self, folder: Path, job: str) -> None:
        self.folder, self.computed = folder, 0
        path = folder / "sweep.json"
        known: dict[str, Any] = {"format": FORMAT, "version": VERSION, "seed": randbelow(2**32)}
        require_writable(path)
        if path.exists():
            known = _read_description(path)
        elif folder.exists() and any(not p.name.startswith(".") for p in folder.iterdir()):
            raise InputError(f"{folder} holds other files and no sweep. Name a new directory.")
        write_atomically(path, json.dumps(known | {"job": job}, indent=1) + "\n")
        self.seed: int = known["seed"]
        self.changed = known.get("job", job) != job

    def table_name(self, key: str) -> str:
        return f"points/{key}.table.json"

    def load(self, key: str) -> Outcome:
        """A finished point. One that is missing or damaged raises an error."""
        saved = read_json(self.folder / f"points/{key}.json", "point")
        if saved["check"] != point_digest([key, saved["rows"], saved["warnings"]]):
            raise ValueError("The point's checksum differs.")
        denoiser = Denoiser.load(self.folder / self.table_name(key)) if saved["table"] else None
        return Outcome(saved["rows"], denoiser, saved["warnings"])

    def save(self, key: str, outcome: Outcome) -> None:
        """Keep a point unless it was refused. Its numbers are written last, and mark it as done."""
        rows, denoiser, warnings, error = outcome
        if error is not None:
            return
        if denoiser is not None:
            denoiser.save(self.folder / self.table_name(key))
        check = point_digest([key, rows, warnings])
        saved = {"rows": rows, "warnings": warnings, "table": denoiser is not None, "check": check}
        write_atomically(self.folder / f"points/{key}.json", json.dumps(saved, indent=1) + "\n")
        self.computed += 1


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

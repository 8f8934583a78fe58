"""A sweep's directory. Each finished point is filed under a digest of all that it depends on.

So a changed job cannot be served an old number, and points that it did not touch are kept.
"""

from __future__ import annotations

import hashlib
import json
import secrets
from pathlib import Path
from typing import Any

from pec_denoiser._util.files import read_text, write_atomically
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.io.job import Job
from pec_denoiser.sweeps.points import Outcome

FORMAT = "pec-denoiser sweep"
VERSION = 1


def digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def file_digests(job: Job) -> list[str]:
    """A digest of each file that a job names."""
    names = (job.spec.circuit.file, job.spec.denoiser.table, job.spec.estimate.hamiltonian)
    return [hashlib.sha256(job.path(name).read_bytes()).hexdigest() for name in names if name]


class Store:
    """The directory, made if it is new.

    Attributes:
        seed: stands in for a job's missing seed, so that a resumed sweep has the same one.
        changed: whether the directory was last used for another job.
    """

    def __init__(self, folder: Path, job: str) -> None:
        self.folder = folder
        manifest = folder / "sweep.json"
        try:
            if manifest.exists():
                known = _manifest(manifest)
            elif folder.exists() and any(not p.name.startswith(".") for p in folder.iterdir()):
                raise InputError(f"{folder} holds other files and no sweep. Name a new directory.")
            else:
                seed = secrets.randbelow(2**32)
                known = {"format": FORMAT, "version": VERSION, "seed": seed, "job": job}
            write_atomically(manifest, json.dumps(known | {"job": job}, indent=1) + "\n")
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error}. Name another --out.") from error
        self.seed: int = known["seed"]
        self.changed = known.get("job") != job

    def table_name(self, key: str) -> str:
        return f"points/{key}.table.json"

    def load(self, key: str) -> Outcome | None:
        """A finished point, or None if it is missing or damaged and must be computed."""
        try:
            record = json.loads(read_text(self.folder / f"points/{key}.json", "point"))
            table = self.folder / self.table_name(key)
            denoiser = Denoiser.load(table) if record["table"] else None
            outcome = Outcome(record["rows"], denoiser, record["warnings"])
            return outcome if record["check"] == _check(key, outcome) else None
        except (ValueError, LookupError, TypeError):
            return None

    def save(self, key: str, outcome: Outcome) -> None:
        """The record goes last: a point without one counts as not begun."""
        if outcome.denoiser is not None:
            outcome.denoiser.save(self.folder / self.table_name(key))
        record = {
            "rows": outcome.rows,
            "warnings": outcome.warnings,
            "table": outcome.denoiser is not None,
            "check": _check(key, outcome),
        }
        write_atomically(self.folder / f"points/{key}.json", json.dumps(record, indent=1) + "\n")


def _check(key: str, outcome: Outcome) -> str:
    return digest([key, outcome.rows, outcome.warnings])


def _manifest(path: Path) -> dict[str, Any]:
    try:
        known = json.loads(read_text(path, "sweep"))
    except json.JSONDecodeError:
        known = None
    if isinstance(known, dict) and known.get("format") == FORMAT:
        if known.get("version") != VERSION:
            raise InputError(
                f"The sweep in {path.parent} has format version {known.get('version')}, and this "
                f"release reads version {VERSION}. Upgrade pec-denoiser, or name a new directory."
            )
        if isinstance(known.get("seed"), int):
            return known
    raise InputError(f"{path} is damaged or is no sweep's. Restore it, or name a new directory.")

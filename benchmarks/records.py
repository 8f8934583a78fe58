"""Results as JSON files, each with the code and the machine that measured it."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "qiskit",
    "qiskit-aer",
    "qiskit-ibm-runtime",
    "samplomatic",
    "qiskit-mitigation",
    "qiskit-addon-pna",
    "qiskit-noise-learning",
    "paulistrings-rs",
)
#: Significant digits that are stored: more than any table shows.
_DIGITS = 5

Record = dict[str, Any]


def source_digest(root: Path = ROOT) -> str:
    """A hash of the package's Python files. Commits that leave them alone do not change it."""
    digest = hashlib.sha256()
    for name in sorted(p.relative_to(root).as_posix() for p in root.glob("pec_denoiser/**/*.py")):
        digest.update(name.encode() + b"\0" + (root / name).read_bytes() + b"\0")
    return digest.hexdigest()[:12]


def _git(*arguments: str) -> str | None:
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.decode().strip()


@contextlib.contextmanager
def release(commit: str) -> Iterator[Path]:
    """A temporary folder that holds the package as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", commit, "pec_denoiser"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def code() -> dict[str, Any]:
    """What is being measured. Outside a Git checkout, there is no commit."""
    return {
        "commit": _git("rev-parse", "HEAD"),
        "sources": source_digest(),
        "uncommitted": _git("--no-optional-locks", "status", "--porcelain", "pec_denoiser") != "",
    }


def machine() -> dict[str, Any]:
    """The hardware and the libraries, with nothing that names a host or a user."""
    processor, versions = platform.processor() or platform.machine(), {}
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1].strip()
    for library in LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            versions[library] = version(library)
    affinity = getattr(os, "sched_getaffinity", None)
    return {
        "processor": processor,
        "cores": len(affinity(0)) if affinity else os.cpu_count(),
        "memory (GiB)": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
        "system": platform.system(),
        "python": platform.python_version(),
        "libraries": versions,
    }


def plain(value: Any) -> Any:
    """`value` in JSON's own types, rounded. What is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value


def _text(value: Any, indent: str = "") -> str:
    """JSON with each row of a table on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [
            f"{json.dumps(k, ensure_ascii=False)}: {_text(v, inner)}" for k, v in value.items()
        ]
    elif isinstance(value, list) and value:
        lines = [json.dumps(row, ensure_ascii=False) for row in value]
    else:
        return json.dumps(value, ensure_ascii=False)
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


def write(record: Record, path: Path) -> None:
    """An interruption leaves the file as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    draft.write_text(_text(plain(record)) + "\n", "utf-8")
    draft.replace(path)


def read(folder: Path) -> dict[str, Record]:
    """Every record in a folder, by its name."""
    return {p.stem: json.loads(p.read_text("utf-8")) for p in sorted(folder.glob("*.json"))}

"""The one place where text is read from and written to disk."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from pec_denoiser.errors import InputError


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """The text of a user's file. `what` names its kind in error messages."""
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read the {what} {path}: {error}.") from error


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` so that a reader, or a crash, finds the old content or the new, whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    handle, scratch = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.", suffix=".tmp")
    try:
        with os.fdopen(handle, "wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        os.chmod(scratch, 0o644)
        os.replace(scratch, target)
    except BaseException:
        Path(scratch).unlink(missing_ok=True)
        raise

"""Reading users' files in any common encoding, and writing files atomically."""

import codecs
import difflib
import json
import os
import re
import stat
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from pec_denoiser.errors import InputError

#: No file of ours comes near this; a larger one was named by mistake.
MAX_BYTES = 256 * 2**20

#: Earlier versions of QPY hold symbolic expressions that only SymPy or SymEngine can evaluate.
OLDEST_QPY = 13

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What `surrogateescape` makes of bytes that are not UTF-8.
_UNDECODED = re.compile("[\udc80-\udcff]")


class Fault(Exception):
    """What is wrong with a text, and on which line."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line

    def in_file(self, path: str | os.PathLike[str]) -> InputError:
        return InputError(f"{path}{f', line {self.line}' if self.line else ''}: {self}")


def read_bytes(path: str | os.PathLike[str], what: str, *, most: int = MAX_BYTES) -> bytes:
    """A user's file of at most `most` bytes. `what` names its kind in error messages."""
    source = Path(os.path.expanduser(path))
    try:
        facts = source.stat()
        if stat.S_ISDIR(facts.st_mode):
            raise InputError(f"The {what} {path} is a folder. Name the file itself.")
        if not (stat.S_ISREG(facts.st_mode) or stat.S_ISFIFO(facts.st_mode)):
            raise InputError(f"The {what} {path} is a device or socket. Name an ordinary file.")
        content = bytearray()
        with source.open("rb") as stream:
            while max(facts.st_size, len(content)) <= most and (piece := stream.read(2**20)):
                content += piece
    except FileNotFoundError:
        raise InputError(f"There is no {what} {path}. {_neighbour(source)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {what} {path}: {cause}.") from error
    if max(facts.st_size, len(content)) > most:
        raise InputError(
            f"The {what} {path} is larger than the limit of {most / 2**20:g} MiB. Check that it is "
            "the file you meant."
        )
    return bytes(content)


def _neighbour(path: Path) -> str:
    try:
        names = {name.lower(): name for name in os.listdir(path.parent)}
    except OSError:
        return "Its folder does not exist either."
    near = difflib.get_close_matches(path.name.lower(), names, n=1, cutoff=0.8)
    return f"Did you mean {path.with_name(names[near[0]])}?" if near else "Check the path."


def read_text(
    path: str | os.PathLike[str], what: str, *, most: int = MAX_BYTES, comments: str | None = None
) -> str:
    """The text of a user's file, as `decode` reads it."""
    return decode(read_bytes(path, what, most=most), f"{what} {path}", comments=comments)


def decode(content: bytes, what: str, *, comments: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with plain line ends.

    A legacy code page is never guessed. Its bytes are let through in what the regular expression
    `comments` matches, where their meaning does not matter, and refused anywhere else.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and len(content) > 1 and content[:2].count(0) == 1:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding) if encoding else content.decode(errors="surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(
            f"The {what} is not whole {error.encoding.upper()} text. It may be cut short: copy it "
            "again, or save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"The {what} is not a text file. Check that it is the file you meant.")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if not _UNDECODED.search(text):
        return text
    code = without_comments(text, comments) if comments else text
    if found := _UNDECODED.search(code):
        number = code.count("\n", 0, found.start())
        line = _UNDECODED.sub("?", code.split("\n")[number].strip())
        raise InputError(
            f"The {what}, line {number + 1}, is not UTF-8, and its code page cannot be told: "
            f"{line:.80}. Save the file as UTF-8."
        )
    return _UNDECODED.sub("\ufffd", text)


def without_comments(text: str, comments: str) -> str:
    """`text` less what the regular expression `comments` matches. Lines keep their numbers."""
    return re.sub(comments, lambda found: " " + "\n" * found[0].count("\n"), text)


def read_json(path: str | os.PathLike[str], what: str) -> Any:
    """A JSON file's content. A key given twice is refused, because one value would be lost."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"The {what} {path} has the key '{key:.60}' twice. Merge the two.")
        return found

    text = read_text(path, what)
    try:
        return json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The {what} {path} is not whole JSON ({error}). It may be cut short: write it again."
        ) from None


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a place that no file can be written to, before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder. Name the file to write.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(target if target.exists() else folder, os.W_OK):
        raise InputError(f"Cannot write {path}. Give a path in a folder that you may write to.")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` so that a reader, or a crash, finds either the old content or the new."""
    data = content.encode() if isinstance(content, str) else content
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device such as /dev/null is written to, never replaced.
        Path(path).write_bytes(data)
        return
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    handle, scratch = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.", suffix=".tmp")
    try:
        with os.fdopen(handle, "wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.chmod(scratch, 0o644)
        os.replace(scratch, target)
    except BaseException:
        Path(scratch).unlink(missing_ok=True)
        raise

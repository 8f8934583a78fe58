"""What every command shares: results go to standard output, all else to standard error."""

from __future__ import annotations

import io
import json
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pec_denoiser._util import progress
from pec_denoiser.errors import collecting

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

JobFile = Annotated[Path, Argument(metavar="JOB", help="A job file (TOML).")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run directory.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

#: Where there is no terminal, work in progress writes a line this often, in seconds.
_LINE_INTERVAL = 10.0


def print_text(text: str) -> None:
    """Print lines as they are, however narrow the terminal."""
    _meter.clear()
    print(text)


def show(content: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print a command's answer: as JSON for a program, or as text for a person."""
    print_text(json.dumps(content, indent=2, allow_nan=False) if as_json else text)


def show_result(content: Mapping[str, Any], as_json: bool) -> None:
    """Print what `Result.to_dict` gave. Its warnings have gone to standard error already."""
    from pec_denoiser.result_tables import result_text

    show(content, result_text(content, warnings=False), as_json)


def point_to_calibration(path: Path) -> None:
    tell(f"The measured noise is in {path}. A job reuses it with the key 'calibrate'.")


def tell(message: str) -> None:
    """Write to standard error. A message may quote a file, whose control characters are masked."""
    _meter.clear()
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in message), file=sys.stderr)


class _Meter:
    """Progress on standard error: a bar for each stage on a terminal, and plain lines in a log."""

    def __init__(self) -> None:
        self._bars: Progress | None = None
        self._open: dict[str, TaskID] = {}
        self.announced: set[str] = set()
        self._last_line, self._clocks = 0.0, progress.Clocks()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if progress.switched_off():
            return
        if not sys.stderr.isatty():
            self._log(stage, done, total)
            return
        bars = self._bars or self._start()
        if stage not in self._open:
            self._open[stage] = bars.add_task(stage)
        bars.update(self._open[stage], completed=done, total=total)
        # Stages nest. When an outer one reports, those begun inside it have ended: remove them.
        names = list(self._open)
        for name in names[names.index(stage) + (done < total) :]:
            bars.remove_task(self._open.pop(name))
        if not self._open:
            self.clear()

    def _log(self, stage: str, done: int, total: int) -> None:
        now, (_, parts) = time.monotonic(), self._clocks.read(stage, done, total)
        if stage not in self.announced or now - self._last_line > _LINE_INTERVAL:
            count = f" {parts}" if stage in self.announced else ""
            print(f"{stage} ...{count}", file=sys.stderr, flush=True)
            self.announced.add(stage)
            self._last_line = now

    def _start(self) -> Progress:
        from rich import progress as parts
        from rich.console import Console

        self._bars = parts.Progress(
            parts.SpinnerColumn(),
            parts.TextColumn("{task.description}", markup=False),
            parts.BarColumn(),
            parts.MofNCompleteColumn(),
            parts.TimeElapsedColumn(),
            parts.TextColumn("left:"),
            parts.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bars.start()
        return self._bars

    def clear(self) -> None:
        """Take the bars off the screen, so that something else can be written."""
        if self._bars is not None:
            self._bars.stop()
        self._bars, self._open = None, {}


_meter = _Meter()


class _ShownOnce(list[str]):
    def extend(self, messages: Iterable[str]) -> None:
        for message in filterfalse(self.__contains__, messages):
            self.append(message)
            tell(f"Warning: {message}")


@contextmanager
def attended() -> Iterator[None]:
    """Show the library's progress, and each of its warnings once as a plain line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _meter.announced.clear()
    with collecting(_ShownOnce()), progress.listening(_meter):
        try:
            yield
        finally:
            _meter.clear()

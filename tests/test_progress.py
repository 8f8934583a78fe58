"""Progress from Python: for long stages, where a person sees it, and with the time left."""

import io
import sys

import pytest

from pec_denoiser._util import progress
from pec_denoiser.cli import terminal


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def shown(monkeypatch):
    """Runs ten parts of so many seconds each, and gives what was written to standard error."""
    clock = [1000.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.setattr(terminal.time, "monotonic", lambda: clock[0])
    monkeypatch.delenv("PEC_DENOISER_PROGRESS", raising=False)

    def run(stream, seconds, stop=None):
        monkeypatch.setattr(sys, "stderr", stream)
        for part in progress.tracked(range(10), "Fitting", 10):
            if part == stop:
                break
            clock[0] += seconds
        return stream.getvalue()

    return run


@pytest.mark.parametrize("stream", [Terminal, Notebook])
@pytest.mark.parametrize("stop", [None, 5])
def test_a_long_stage_shows_the_time_left_and_wipes_its_line(shown, stream, stop):
    *lines, wiped, rest = shown(stream(), 1, stop).split("\r")
    assert lines[:2] == ["", "Fitting: 2/10, about 0:00:08 left"]
    assert wiped == " " * len(lines[-1]) and not rest


def test_silence_for_quick_stages_in_pipes_and_when_switched_off(shown, monkeypatch):
    assert shown(Terminal(), 0.1) == shown(io.StringIO(), 60) == ""
    monkeypatch.setenv("PEC_DENOISER_PROGRESS", "0")
    assert shown(Terminal(), 60) == ""
    with terminal.attended():
        assert shown(io.StringIO(), 60) == ""


def test_the_commands_log_has_the_time_left(shown):
    with terminal.attended():
        lines = shown(io.StringIO(), 60).splitlines()
    assert lines[:2] == ["Fitting ...", "Fitting ... 1/10, about 0:09:00 left"]

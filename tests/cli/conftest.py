"""The command, called in this process from an empty folder."""

import json
from typing import NamedTuple

import pytest

from pec_denoiser.cli import main


class Outcome(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert stop.value.code == code, outcome.err
        return outcome

    return call

"""Whatever worked under version 0.1.0 still does. Only public names may be imported here."""

import inspect
import json
import re
import shutil
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.compatibility import script

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())


@pytest.mark.parametrize("use", script.USES)
def test_the_released_script_runs_on_the_released_files(use, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "stored", tmp_path / "stored"))
    script.USES[use]()


def test_released_names_are_still_exported():
    for path in RELEASED["names"]:
        module, name, *member = re.split(r":|\.(?!.*:)", path)
        assert name in resolve_name(module).__all__
        item = resolve_name(f"{module}:{name}")
        assert set(member) <= {*dir(item), *inspect.get_annotations(item)}, path


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_released_calls_still_bind(path):
    today = inspect.signature(resolve_name(path))
    released = [entry for entry in RELEASED["signatures"][path] if "VAR" not in entry[1]]
    positional = [name for name, kind, _ in released if kind != "KEYWORD_ONLY"]
    keywords = {name: name for name, kind, _ in released if kind == "KEYWORD_ONLY"}
    bound = today.bind(*positional, **keywords).arguments
    assert [bound[name] for name in positional] == positional
    today.bind(**{name: name for name, _, _ in released})
    today.bind(**{name: name for name, _, default in released if default is None})
    for name, _, default in released:
        if default is not None and name in today.parameters:
            assert repr(today.parameters[name].default) == default, name


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_released_flags_are_still_offered(name):
    offered = re.findall(r"-[-\w]+", script.command(f"{name} --help"))
    assert set(RELEASED["flags"][name]) <= set(offered)

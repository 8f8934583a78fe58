"""Whatever worked under a release still does. Only public names may be imported here."""

import inspect
import json
import re
import shutil
from pathlib import Path
from pkgutil import resolve_name

import pytest
import tomli_w

from pec_denoiser import InputError, load_job
from tests.compatibility import script

HERE = Path(__file__).parent
RELEASES = {
    "0.1.0": json.loads((HERE / "interface.json").read_text()),
    "dbb733b": json.loads((HERE / "interface-dbb733b.json").read_text()),
}


def entries(kind):
    return [(release, name) for release, found in RELEASES.items() for name in found[kind]]


@pytest.mark.parametrize("use", script.USES)
def test_the_released_script_runs_on_the_released_files(use, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "stored", tmp_path / "stored"))
    script.USES[use]()


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_are_still_exported(release):
    for path in RELEASES[release]["names"]:
        module, name, *member = re.split(r":|\.(?!.*:)", path)
        assert name in getattr(resolve_name(module), "__all__", [name])
        item = resolve_name(f"{module}:{name}")
        assert set(member) <= {*dir(item), *inspect.get_annotations(item)}, path


@pytest.mark.parametrize(("release", "path"), entries("signatures"))
def test_released_calls_still_bind(release, path):
    today = inspect.signature(resolve_name(path))
    released = [entry for entry in RELEASES[release]["signatures"][path] if "VAR" not in entry[1]]
    positional = [name for name, kind, _ in released if kind != "KEYWORD_ONLY"]
    keywords = {name: name for name, kind, _ in released if kind == "KEYWORD_ONLY"}
    bound = today.bind(*positional, **keywords).arguments
    assert [bound[name] for name in positional] == positional
    today.bind(**{name: name for name, _, _ in released})
    today.bind(**{name: name for name, _, default in released if default is None})
    for name, _, default in released:
        if default is not None and name in today.parameters:
            assert repr(today.parameters[name].default) == default, name


@pytest.mark.parametrize(("release", "name"), entries("flags"))
def test_released_flags_are_still_offered(release, name):
    offered = re.findall(r"-[-\w]+", script.command(f"{name} --help"))
    assert set(RELEASES[release]["flags"][name]) <= set(offered)


@pytest.mark.parametrize(("table", "keys"), RELEASES["dbb733b"]["job_keys"].items())
def test_released_job_keys_are_still_known(table, keys, tmp_path):
    def is_known(key):
        """Whether the key is read. The value 1 may still be refused."""
        job = {"circuit": {"qubits": 2, "time": 1, "steps": 1}, "backend": {"depolarizing": 0.01}}
        place = job
        for name in table.split("."):
            place = place.setdefault(name, {})
        place[key] = 1
        (tmp_path / "job.toml").write_text(tomli_w.dumps(job))
        try:
            load_job(tmp_path / "job.toml")
        except InputError as error:
            return not re.search("is no (key|table)", str(error))
        return True

    assert [key for key in [*keys, "mistyped"] if not is_known(key)] == ["mistyped"]

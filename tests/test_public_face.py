"""Every public name has types, a full docstring and an example that runs."""

import doctest
import inspect
import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

import pytest

import pec_denoiser
from pec_denoiser import Estimator, InputError, analysis, depolarizing, fit, trotter_circuit
from pec_denoiser.aliases import PathLike
from pec_denoiser.options import Keywords, Options

ROOT = Path(__file__).parents[1]
MANUAL = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
#: Users get these from functions, and never call their constructors.
NOT_CONSTRUCTED = ("Denoiser", "Plan", "Result")
#: For the package's own use. The manual's `to_json()` is that of a result.
INTERNAL = ("Calibration.to_json",)
TAKE_OPTIONS = [getattr(pec_denoiser, name) for name in ("mitigate", "plan", "submit", "fit")]


def public():
    """The exported names, and those methods of their classes that the manual shows in a call."""
    for module in (pec_denoiser, analysis):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) and issubclass(item, Exception):
                continue
            yield pytest.param(item, id=name)
            for member in vars(item) if inspect.isclass(item) else ():
                if f"{name}.{member}" in INTERNAL:
                    continue
                if callable(getattr(item, member)) and re.search(rf"[`.]{member}\(", MANUAL):
                    yield pytest.param(getattr(item, member), id=f"{name}.{member}")


def examples():
    for path in sorted((ROOT / "pec_denoiser").rglob("*.py")):
        if ">>>" in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            tests = doctest.DocTestFinder().find(import_module(name.removesuffix(".__init__")))
            yield from (test for test in tests if test.examples)


@pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


@pytest.mark.parametrize("item", list(public()))
def test_public_name_is_typed_and_documented(item):
    text = inspect.getdoc(item)
    assert ">>>" in text
    if inspect.isclass(item) and (item.__name__ in NOT_CONSTRUCTED or "Attributes:" in text):
        return
    signature = inspect.signature(item)
    given = [p for name, p in signature.parameters.items() if name != "self"]
    for parameter in given:
        assert parameter.annotation is not parameter.empty, parameter.name
        as_option = parameter.name in Options.model_fields and "**options:" in text
        assert as_option or re.search(rf"^ +\**{parameter.name}:", text, re.M), parameter.name
    assert not re.search(r"\bAny\b", str(signature))
    assert not given or ("Args:" in text and "Raises:" in text)
    if not inspect.isclass(item) and signature.return_annotation != "None":
        assert "Returns:" in text or "Yields:" in text


def test_keywords_and_options_agree():
    checked = get_type_hints(Options)
    # Pydantic makes a list of any sequence, and cannot check a cluster without importing Dask.
    checked["layout"] = Sequence[int] | None
    checked["names"] = Sequence[str] | None
    checked["gains"] = Sequence[float] | None
    aliases = {"Cluster": checked["cluster"], "Observables": Sequence[Any]}
    typed = get_type_hints(Keywords, localns=aliases)
    checked["cluster"] |= None
    # A calibration's file is read before the check.
    checked["calibrate"] |= PathLike
    assert typed == {name: checked[name] for name in Options.model_fields}
    assert re.findall(r"^ +(\w+): ", Keywords.__doc__, re.M) == list(typed)


@pytest.mark.parametrize("function", [*TAKE_OPTIONS, Estimator])
def test_notebooks_show_every_option_with_its_default(function):
    shown = inspect.signature(function).parameters
    assert {name: shown[name].default for name in Options.model_fields} == dict(Options())


def test_fit_takes_backend_and_observables_in_either_order():
    circuit, noise = trotter_circuit(2, 0.3, 2), depolarizing(0.05)
    first, *others = [
        fit(circuit, noise, "Z0"),
        fit(circuit, "Z0", noise),
        fit(circuit, "Z0", backend=noise),
        fit(circuit, noise, observables="Z0"),
        fit(observables="Z0", backend=noise, circuit=circuit),
    ]
    assert first.method == "folded" and all(other == first for other in others)
    assert fit(circuit, ["Z0"], noise.noise_model).gamma == pytest.approx(first.gamma)
    with pytest.raises(InputError, match="The backend is a str"):
        fit(circuit, "fake_fez", ["Z0"])
    with pytest.raises(TypeError, match="one backend"):
        fit(circuit, noise, "Z0", backend=noise)

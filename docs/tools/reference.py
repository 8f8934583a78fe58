"""The tables of options and job keys, from the docstrings and defaults in the code.

`python -m docs.tools.reference` writes docs/job-keys.md.
"""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pec_denoiser import imperfect, sweep, trotter_circuit
from pec_denoiser.io import schema
from pec_denoiser.options import Keywords, Options

JOB_KEYS = Path(__file__).parents[1] / "job-keys.md"
_SECTION = r"\n\n(?:Args|Attributes):\n"


def meanings(*items: Any) -> dict[str, str]:
    """The entries under Args or Attributes in the docstrings of `items`."""
    found = {}
    for item in items:
        for section in re.findall(rf"{_SECTION}((?: .*\n?)+)", inspect.getdoc(item) or ""):
            for name, text in re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section, re.M):
                found[name] = " ".join(text.split())
    return found


def _introduction(model: type[BaseModel]) -> str:
    return re.split(_SECTION, inspect.getdoc(model) or "")[0]


def _defaults(source: Callable[..., Any]) -> dict[str, Any]:
    """The defaults of a function's arguments or of a model's fields; None where there is none."""
    parameters = inspect.signature(source).parameters
    return {name: None if p.default is p.empty else p.default for name, p in parameters.items()}


def _sentence(text: str) -> str:
    """With a capital, and with literal values as code, as a table shows it."""
    literal = r'`[^`]*`|("[^"]*"|\[[\d, ]*\]|\b[Tt]rue\b)'
    text = re.sub(literal, lambda m: f"`{m[1].replace('True', 'true')}`" if m[1] else m[0], text)
    # A lone letter is a symbol, and keeps its case.
    return re.sub(r"^[a-z](?!\.)", lambda m: m[0].upper(), text).replace("|", r"\|")


def _code(value: Any, spell: Callable[[Any], str] = json.dumps) -> str:
    if value is None:
        return ""
    return f"`{value:_}`" if type(value) is int else f"`{spell(value)}`"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def options_table() -> str:
    """Every option of `mitigate`, with its type, default and meaning."""
    texts, defaults = meanings(Keywords), _defaults(Options)
    rows = []
    for name, hint in Keywords.__annotations__.items():
        # Each alternative is set as code by itself, so that a line can break between them.
        choices = re.sub(r"Literal\[(.*?)\]", r"\1", hint.__forward_arg__).removesuffix(" | None")
        kinds = ", ".join(f"`{choice}`" for choice in re.split(r" \| |, ", choices))
        default = _code(defaults[name]) or "`None`"
        rows.append((f"`{name}`", kinds, default, _sentence(texts[name])))
    return _table(("Option", "Type", "Default", "Meaning"), rows)


def _keys(names: Iterable[str], texts: Mapping[str, str], defaults: Mapping[str, Any]) -> str:
    rows = [(f"`{name}`", _code(defaults[name]), _sentence(texts[name])) for name in names]
    return _table(("Key", "Default", "Meaning"), rows)


def job_keys() -> str:
    """The text of docs/job-keys.md. A key without a meaning in the code raises a KeyError."""
    options = meanings(Keywords), _defaults(Options)
    shared = [name for name in schema.OPTIONS if name not in schema.KEYS["backend"]]

    def section(title: str, model: type[BaseModel], source: Any = Keywords) -> list[str]:
        names = schema.KEYS[title] if title == "backend" else model.model_fields
        defaults = _defaults(model) | _defaults(Options if source is Keywords else source)
        table = _keys(names, meanings(source, model), defaults)
        return [f"## [{title}]", _introduction(model), table]

    settings = [p for p in inspect.signature(sweep).parameters.values() if p.kind is p.KEYWORD_ONLY]
    parts = [
        "<!-- Written by `python -m docs.tools.reference` from the code. Edit the docstrings. -->",
        "# Job keys",
        "Every key of a [job file](job-files.md). This one stands before the first table:",
        _keys(["seed"], *options),
        *section("circuit", schema.CircuitSection, trotter_circuit),
        *section("backend", schema.BackendSection),
        *section("backend.imperfect", schema.ImperfectSection, imperfect),
        *section("denoiser", schema.DenoiserSection),
        *section("estimate", schema.EstimateSection),
        "## Options",
        "These options of `mitigate` may stand under `[denoiser]` or under `[estimate]`.",
        _keys(shared, *options),
        *section("report", schema.ReportSection),
        "## [sweep]",
        _sentence(meanings(schema.Spec)["sweep"]),
        _keys([p.name for p in settings], meanings(sweep), _defaults(sweep)),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    JOB_KEYS.write_text(job_keys(), "utf-8")

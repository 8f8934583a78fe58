"""Write docs/results.md and the README's table from the JSON in benchmarks/results."""

from __future__ import annotations

import argparse
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.headline import headline
from benchmarks.markdown import table
from benchmarks.records import ROOT, Record, read, source_digest

#: For each part, in the page's order: its caption as "about", and that of each of its tables.
CAPTIONS = tomllib.loads(Path(__file__).with_name("captions.toml").read_text("utf-8"))
START, END = "<!-- table: headline -->", "<!-- end of table -->"
_OPENING = """\
# Results

<!-- Written by `python -m benchmarks.tables`. Edit benchmarks/captions.toml, not this page. -->"""
_READING = """\
[Benchmarks](benchmarks.md) says how to run these and how the peers are set up. An error is a root
mean square, and ± is one standard error. The stated error is √(std² + bias²), and "covered" is how
often the truth lies within twice that. Times vary between runs, so read their ratios."""


def _origin(record: Record) -> str:
    code, machine = record["code"], record["machine"]
    commit = f"commit `{code['commit'][:7]}`" if code["commit"] else "no commit"
    changes = " **with uncommitted changes**" * code["uncommitted"]
    libraries = ", ".join(f"{name} {number}" for name, number in machine["libraries"].items())
    return (
        f"at {commit}{changes} (sources `{code['sources']}`), on {machine['cores']} cores of "
        f"{machine['processor']} with {machine['memory (GiB)']} GiB, under {machine['system']} and "
        f"Python {machine['python']}, with {libraries}."
    )


def _run(command: str, record: Record, usual: str) -> str:
    """The command that made a record, and what sets it apart from the others."""
    text = f"`{command}{' --quick' * record['quick']}` took {record['seconds']:,} s"
    text += f" on {record['date']}" + ("." if _origin(record) == usual else f", {_origin(record)}")
    return text + " **A quick run: do not quote it.**" * record["quick"]


def _part(part: str, records: Mapping[str, Record], usual: str) -> Iterator[str]:
    captions = dict(CAPTIONS[part])
    yield from (f"## {part}", captions.pop("about").strip())
    if part == "compare":
        for task in captions["tasks"]:
            record = records[f"compare-{task}"]
            (facts,) = record["tables"]["task"]
            yield from (f"### {task}", f"{facts['task']}. Each row is over {facts['runs']}.")
            yield _run(f"python -m benchmarks.compare --only {task}", record, usual)
            yield table(record["tables"]["methods"])
        return
    yield _run(f"python -m benchmarks {part}", records[part], usual)
    tables = records[part]["tables"]
    for name, rows in tables.items():
        if len(tables) > 1:
            yield from (f"### {captions[name]['title']}", captions[name]["about"].strip())
        yield table(rows)


def results_page(records: Mapping[str, Record]) -> str:
    origins = [_origin(record) for record in records.values()]
    usual = max(origins, key=origins.count)
    blocks = [_OPENING]
    if any(record["quick"] for record in records.values()):
        blocks.append("> **This page holds figures from a quick run. Do not quote them.**")
    measured = "Measured" if len(set(origins)) == 1 else "Unless a part says otherwise, measured"
    blocks += [_READING, f"{measured} {usual}"]
    blocks += [block for part in CAPTIONS for block in _part(part, records, usual)]
    return "\n\n".join(blocks) + "\n"


def with_headline(readme: str, block: str) -> str:
    pattern = re.compile(f"^{START}$.*?^{END}$", re.S | re.M)
    text, count = pattern.subn(lambda _: f"{START}\n\n{block}\n\n{END}", readme)
    if count != 1:
        sys.exit(f"README.md must have the line {START} once, and after it the line {END}.")
    return text


def pages(root: Path) -> dict[Path, str]:
    """What each generated file should hold."""
    records, readme = read(root / "benchmarks" / "results"), root / "README.md"
    needed = {f"compare-{task}" for task in CAPTIONS["compare"]["tasks"]} | set(CAPTIONS)
    if missing := sorted(needed - {"compare"} - set(records)):
        sys.exit(f"There are no results of {', '.join(missing)}. Run `python -m benchmarks`.")
    return {
        root / "docs" / "results.md": results_page(records),
        readme: with_headline(readme.read_text("utf-8"), headline(records)),
    }


def main(arguments: Sequence[str] | None = None, root: Path = ROOT) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if they differ")
    check = parser.parse_args(arguments).check
    stale = {
        path: text
        for path, text in pages(root).items()
        if not path.exists() or path.read_text("utf-8") != text
    }
    names = ", ".join(path.relative_to(root).as_posix() for path in stale)
    if check and stale:
        sys.exit(f"Not as the results say: {names}. Run `python -m benchmarks.tables`.")
    for path, text in stale.items():
        path.write_text(text, "utf-8")
    print(f"Wrote {names}." if stale else "The tables agree with the results.")
    records, present = read(root / "benchmarks" / "results"), source_digest(root)
    if older := [name for name, each in records.items() if each["code"]["sources"] != present]:
        print(f"Measured on other sources than the present ones: {', '.join(older)}.")


if __name__ == "__main__":
    main()

"""Run the benchmarks, print their tables and store them. Nothing else should run meanwhile."""

from __future__ import annotations

import argparse
from functools import partial

from benchmarks import compare, runner
from benchmarks.tables import CAPTIONS

PARTS = tuple(CAPTIONS)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    runner.add_options(parser)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    folder = runner.folder_for(parser, given.out, trial=given.quick)
    jobs: dict[str, runner.Job] = {}
    for part in given.parts or PARTS:
        if part == "compare":
            jobs |= compare.jobs(compare.NAMES, compare.QUICK if given.quick else compare.FULL)
        else:
            jobs[part] = partial(runner.part, part, given.quick)
    runner.finish(jobs, runner.run(jobs, folder, quick=given.quick), quick=given.quick)


if __name__ == "__main__":
    main()

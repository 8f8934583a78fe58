"""Run the benchmarks and print their tables. Nothing else should be running meanwhile."""

from __future__ import annotations

import argparse
import os
import platform
from importlib import import_module

from benchmarks.common import markdown

PARTS = (
    "engine",
    "fits",
    "scale",
    "accuracy",
    "devices",
    "calibration",
    "wide",
    "tensor",
    "sparse",
    "waiting",
    "overflow",
    "hardware",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in given.parts or PARTS:
        rows = import_module(f"benchmarks.{part}").run(given.quick)
        print(f"\n## {part}\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()

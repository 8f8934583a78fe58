"""The command that writes a job to start from."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser.cli.terminal import print_text
from pec_denoiser.errors import InputError

commands = typer.Typer()

STARTER = """\
# A job for pec-denoiser. Paths are relative to this file.
seed = 7

[circuit]
# For a circuit of your own (OpenQASM 2 or 3, or QPY), replace these keys with
# file = "circuit.qasm"
model = "heisenberg"
qubits = 6
time = 0.5
steps = 8
periodic = true
state = "domain-wall"    # or "neel", "zero", or a bit string

[backend]
depolarizing = 0.01      # or a simulated snapshot of a device: name = "fake_fez"

[denoiser]
method = "auto"          # or "sampled", "folded", "none"

[estimate]
observables = ["Z1", "Z2 Z3", "domain-wall"]
shots = 100_000          # or: tolerance = 0.02

[report]
ideal = true             # the exact values, for comparison; for small circuits only
plot = true
"""


@commands.command()
def init(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="The file to write, or a folder for it.")
    ] = Path("job.toml"),
) -> None:
    """Write a job file to start from."""
    target = path / "job.toml" if path.is_dir() else path
    if target.exists():
        raise InputError(f"{target} exists already. Give another name, or remove it first.")
    require_writable(target)
    write_atomically(target, STARTER)
    name = shlex.quote(str(target))
    print_text(
        f"Wrote {target}.\n"
        f"To see what it will cost: pec-denoiser plan {name}\n"
        f"To run it:                pec-denoiser run {name}"
    )

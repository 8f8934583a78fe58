"""The `pec-denoiser` command.

Command modules import the library inside their functions, so that `--help` answers at once.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

import typer

from pec_denoiser.cli import analysing, exchange, fitting, reporting, runs, sweeping
from pec_denoiser.cli.terminal import attended, stderr
from pec_denoiser.errors import InputError

app = typer.Typer(
    help="Noise-free expectation values by compressed probabilistic error cancellation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (fitting, runs, exchange, reporting, analysing, sweeping):
    app.add_typer(module.commands)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with 2 and one message."""
    try:
        with attended():
            app(arguments, prog_name="pec-denoiser")
    except InputError as error:
        stderr().print(f"Error: {error}")
        sys.exit(2)

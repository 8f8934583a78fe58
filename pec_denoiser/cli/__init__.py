"""The `pec-denoiser` command.

Commands reach the library through its public names, which load on first use, or import it inside
their functions. So `--help` answers at once.
"""

import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer
from typer import Option

from pec_denoiser import __version__
from pec_denoiser.cli import analysing, exchange, fitting, runs, sweeping
from pec_denoiser.cli.terminal import attended, tell
from pec_denoiser.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for module in (fitting, runs, exchange, analysing, sweeping):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pec-denoiser {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Do the work on this Dask scheduler.")
    ] = None,
    version: Annotated[
        bool,
        Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Noise-free expectation values by compressed probabilistic error cancellation.

    To begin: pec-denoiser init, then pec-denoiser run job.toml
    """
    if scheduler is not None:
        from pec_denoiser._util import tasks

        context.with_resource(tasks.using(scheduler))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with 2 and one message, and Ctrl-C with 130."""
    try:
        with attended():
            app(arguments, prog_name="pec-denoiser")
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if _interrupted(error):
            sys.exit(130)
        if isinstance(error, InputError):
            _fail(str(error))
        if isinstance(error, OSError) and error.strerror:
            _fail(f"{error.filename2 or error.filename or 'System error'}: {error.strerror}.")
        if isinstance(error, MemoryError):
            _fail("The memory ran out. Use fewer qubits, a smaller window or a larger machine.")
        raise


def _interrupted(error: BaseException | None) -> bool:
    """Compiled code and imports can wrap Ctrl-C in an error of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _fail(message: str) -> NoReturn:
    tell(f"Error: {message}")
    sys.exit(2)

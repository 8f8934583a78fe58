"""The commands that present a finished run."""

import typer

commands = typer.Typer()

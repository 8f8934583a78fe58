"""The commands that run shots into a run directory."""

import typer

commands = typer.Typer()

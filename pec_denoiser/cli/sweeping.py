"""The command that runs a job over a grid of values."""

import typer

commands = typer.Typer()

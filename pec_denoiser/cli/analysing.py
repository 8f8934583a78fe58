"""The commands that compute exact properties of circuits."""

import typer

commands = typer.Typer()

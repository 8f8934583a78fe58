"""The commands that hand circuits out and take counts back."""

import typer

commands = typer.Typer()

"""A stored run that gets its shots from a simulator."""

from __future__ import annotations

from typing import Any

import numpy as np

from pec_denoiser.api.recipe import Recipe
from pec_denoiser.api.record import Record
from pec_denoiser.execution.aer import run_on_aer
from pec_denoiser.execution.delivery import Confirm
from pec_denoiser.tasks import using


class OnAer:
    """Simulates in this process. `send`, `finish` and `extend` need the directory's lock."""

    def __init__(self, record: Record) -> None:
        self.record = record

    def send(self, confirm: Confirm) -> None:
        record, recipe = self.record, self.record.planned
        todo = np.flatnonzero(record.directory.shots_done(recipe.experiment) == 0).tolist()
        if todo:
            program, options = record.proposal().program, record.proposal().problem.options
            record.directory.cancelled = False
            with using(options.cluster):
                record.directory.save_stream(
                    run_on_aer(
                        program, recipe.experiment, recipe.seed, route=options.route, indices=todo
                    )
                )

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        if wait:
            self.send(confirm)

    def extend(self, recipe: Recipe, confirm: Confirm) -> None:
        # A run whose circuits cannot be had must stay as it is, finished.
        self.record.proposal()
        self.record.replace_recipe(recipe)
        self.send(confirm)

    def cancel(self) -> None:
        self.record.directory.cancelled = True

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        """The state of a run that lacks shots, and that of its jobs."""
        directory = self.record.directory
        if directory.cancelled:
            return "cancelled", []
        return "running" if directory.busy else "interrupted", []

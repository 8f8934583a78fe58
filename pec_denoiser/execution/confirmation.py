"""The options that say how circuits reach a device, and how much they may cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pec_denoiser.errors import InputError
from pec_denoiser.execution.batching import Batch
from pec_denoiser.execution.ibm.packing import Chunk
from pec_denoiser.options import Options

#: True, or a function that is shown the cost in words and answers whether to go ahead.
Confirm = bool | Callable[[str], bool] | None


class Delivery(NamedTuple):
    """`mode` is "job" or "batch". `max_qpu_seconds` caps a whole run, retries included."""

    mode: str | None = None
    max_qpu_seconds: float | None = None

    @classmethod
    def of(cls, options: Options) -> Delivery:
        return cls(options.mode, options.max_qpu_seconds)

    def unheeded(self, name: str) -> list[str]:
        """What a device that is not IBM's cannot honour, as warnings. The cap comes first."""
        found = []
        if self.max_qpu_seconds is not None:
            found.append(
                f"{name} does not tell its QPU time, so max_qpu_seconds cannot be kept and nothing "
                "is sent with it. Leave it out, and cap the cost with shots or max_shots."
            )
        if self.mode == "batch":
            found.append(f'mode="batch" is for IBM alone. {name} gets plain jobs.')
        return found


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds:,.0f} s ({seconds / 60:,.1f} min)"


def cost(jobs: int, seconds: float) -> str:
    return f"{jobs} {'job' if jobs == 1 else 'jobs'}, about {duration(seconds)} of QPU time"


def authorise(
    chunks: Sequence[Chunk], name: str, delivery: Delivery, confirm: Confirm, *, spent: float = 0
) -> None:
    """Return only if sending `chunks` stays within the cap and is confirmed."""
    seconds, cap = sum(chunk.seconds for chunk in chunks), delivery.max_qpu_seconds
    shots = sum(chunk.total for chunk in chunks)
    bill = f"{shots:,} shots on {name} take {cost(len(chunks), seconds)}"
    if cap is not None and spent + seconds > cap:
        before = (
            f" With the {duration(spent)} of the run's earlier jobs, that" if spent else " That"
        )
        raise InputError(
            f"{bill}.{before} is over max_qpu_seconds = {cap:g}, so they were not sent. Ask for "
            "fewer shots, or raise the cap."
        )
    _ask(bill, confirm)


def check_allowance(usage: dict[str, Any], seconds: float, *, queued: float = 0) -> str | None:
    """Refuse jobs that the instance's limit would stop. Returns a warning about its allocation.

    Args:
        usage: what `service.usage()` gives.
        queued: the estimate for the run's jobs that are under way, and not charged yet.
    """
    remedy = "Ask for fewer shots, use another instance, or wait until it has time again."
    no_units = usage.get("usage_limit_ru") and usage.get("usage_remaining_ru") == 0
    if usage.get("usage_limit_reached") or no_units:
        raise InputError(
            "Your IBM instance has used up its allowance, so nothing was sent. Use another "
            "instance, or wait until it has time again."
        )
    left = usage.get("usage_remaining_seconds")
    if left is None or seconds + queued <= left:
        return None
    shortfall = (
        f"The jobs take about {duration(seconds)} of QPU time, and your IBM instance has "
        f"{duration(left)} left"
    )
    if queued:
        shortfall += f", of which the run's earlier jobs will take {duration(queued)}"
    if usage.get("usage_limit_seconds"):
        raise InputError(f"{shortfall}, so they were not sent. {remedy}")
    return f"{shortfall}. That allocation is no hard limit, but jobs beyond it may wait long."


def confirm_batches(
    batches: Sequence[Batch], name: str, confirm: Confirm, *, doubtful: int = 0
) -> None:
    """Return only if sending `batches` is confirmed. Providers charge by shot, circuit or job.

    Args:
        doubtful: shots that were sent before, and whose counts cannot be had.
    """
    shots, rows = sum(b.total for b in batches), sum(len(b.rows) for b in batches)
    bill = (
        f"{shots:,} shots on {name} take {len(batches):,} job{'s' * (len(batches) != 1)} with "
        f"{rows:,} circuit{'s' * (rows != 1)} in all"
    )
    if doubtful:
        bill += f" ({doubtful:,} shots were sent before without an answer, and may be charged too)"
    _ask(bill, confirm)


def _ask(bill: str, confirm: Confirm) -> None:
    if confirm is None:
        raise InputError(
            f"{bill}, and nothing goes to a real device unconfirmed. To send them, add --yes, or "
            "pass confirm=True."
        )
    answer = confirm(f"{bill}.") if callable(confirm) else confirm
    if not isinstance(answer, bool | np.bool_):
        raise InputError(
            f"The confirmation is {answer!r:.40}. Pass confirm=True, or a function that returns "
            "True or False."
        )
    if not answer:
        raise InputError(f"{bill}. That was not confirmed, so they were not sent.")

"""Asking the user before anything is sent to a real device."""

from collections.abc import Callable, Sequence

import numpy as np

from pec_denoiser.errors import InputError
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.options import Options

#: True, or a function that is shown the cost in words and answers whether to go ahead.
Confirm = bool | Callable[[str], bool] | None


def ibm_only_options(options: Options, name: str) -> list[str]:
    """Warnings for the options that the device `name`, not IBM's, cannot honour; the cap first."""
    found = []
    if options.max_qpu_seconds is not None:
        found.append(
            f"{name} does not tell its QPU time, so max_qpu_seconds cannot be kept and nothing "
            "is sent with it. Leave it out, and cap the cost with shots or max_shots."
        )
    if options.mode in ("batch", "session"):
        found.append(f'mode="{options.mode}" is for IBM alone. {name} gets plain jobs.')
    return found


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def confirm_chunks(chunks: Sequence[Chunk], name: str, confirm: Confirm, doubtful: int = 0) -> None:
    """Return only if sending `chunks` is confirmed. Providers charge by shot, circuit or job.

    Args:
        doubtful: shots that were sent before, and whose counts cannot be had.
    """
    shots, rows = sum(c.total for c in chunks), sum(len(c.rows) for c in chunks)
    jobs = counted(len(chunks), "job")
    bill = f"{shots:,} shots on {name} take {jobs} with {counted(rows, 'circuit')} in all"
    if doubtful:
        bill += f" ({doubtful:,} shots were sent before without an answer, and may be charged too)"
    require_confirmed(bill, confirm)


def require_confirmed(bill: str, confirm: Confirm) -> None:
    """Return only if `confirm` agrees to `bill`, the cost in words."""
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

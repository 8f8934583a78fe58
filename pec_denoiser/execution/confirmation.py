"""What must hold before anything goes to a real device: its own checks, the cap, and a yes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.tables import counted
from pec_denoiser.errors import InputError
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.execution.provider import Provider

#: True, or a function that is shown the cost in words and answers whether to go ahead.
Confirm = bool | Callable[[str], bool] | None


@dataclass
class Unattended:
    """A yes that was given beforehand, like `confirm=True`, and shows each cost."""

    show: Callable[[str], object]

    def __call__(self, bill: str) -> bool:
        self.show(bill)
        return True


def is_asked(confirm: Confirm) -> bool:
    """Whether the answer comes after the question, and so can depend on it."""
    return callable(confirm) and not isinstance(confirm, Unattended)


def approve(
    provider: Provider,
    chunks: Sequence[Chunk],
    circuits: Iterable[QuantumCircuit],
    confirm: Confirm,
    cap: float | None,
    *,
    spent: float = 0,
    queued: float = 0,
    remark: str = "",
) -> None:
    """Return only if `chunks`, which consist of `circuits`, may be sent.

    Args:
        cap: `max_qpu_seconds`, which holds for the whole run, retries included.
        spent: the QPU seconds that the run's earlier jobs have taken, or may still take.
        queued: the estimate for those of them that are under way, and not charged yet.
        remark: follows the cost.
    """
    provider.check(chunks, circuits, queued)
    shots, jobs = sum(chunk.total for chunk in chunks), counted(len(chunks), "job")
    bill = f"{shots:,} shots on {provider.name} take {jobs}{provider.cost(chunks)}{remark}"
    if cap is not None and spent + sum(chunk.seconds for chunk in chunks) > cap:
        that = f"With the {duration(spent)} of the run's earlier jobs, that" if spent else "That"
        raise InputError(
            f"{bill}. {that} is over max_qpu_seconds = {cap:g}, so they were not sent. Ask for "
            "fewer shots, or raise the cap."
        )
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


def duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" + (f" ({seconds / 60:,.1f} min)" if seconds >= 120 else "")

"""What must hold before jobs go to IBM: fit circuits, QPU time, the user's cap and consent."""

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit

from pec_denoiser.errors import InputError, warn
from pec_denoiser.execution.batching import Chunk
from pec_denoiser.execution.confirmation import Confirm, counted, require_confirmed
from pec_denoiser.execution.ibm.client import JobClient
from pec_denoiser.execution.ibm.conformance import check_circuits, properties_change


def approve(
    client: JobClient,
    chunks: Sequence[Chunk],
    circuits: Iterable[QuantumCircuit],
    confirm: Confirm,
    fitted: Any,
    qubits: Sequence[int],
    cap: float | None,
    spent: float = 0,
    queued: float = 0,
    *,
    measured: bool = False,
    session: bool = False,
) -> None:
    """Return only if `chunks`, which consist of `circuits`, may be sent.

    Args:
        fitted: the device's properties that the fit used. A change on `qubits` is warned of.
        cap: `max_qpu_seconds`, which holds for the whole run, retries included.
        spent: the QPU seconds that the run's earlier jobs have taken, or may still take.
        queued: the estimate for those of them that are under way, and not charged yet.
        measured: the run measures the noise itself, so that a change does no harm.
        session: the jobs go into a session.
    """
    client.require_offered()
    name, now = client.backend.name, client.properties() or fitted
    check_circuits(circuits, client.backend.target, now, name)
    if not measured:
        warn(filter(None, [properties_change(fitted, now, qubits)]))
    seconds, shots = sum(c.seconds for c in chunks), sum(c.total for c in chunks)
    _require_allowance(client.usage(), seconds, queued)
    jobs = counted(len(chunks), "job")
    bill = f"{shots:,} shots on {name} take {jobs}, about {_duration(seconds)} of QPU time"
    if cap is not None and spent + seconds > cap:
        that = f"With the {_duration(spent)} of the run's earlier jobs, that" if spent else "That"
        raise InputError(
            f"{bill}. {that} is over max_qpu_seconds = {cap:g}, so they were not sent. Ask for "
            "fewer shots, or raise the cap."
        )
    if session:
        bill += " (in a session, where IBM also charges the time between jobs)"
    require_confirmed(bill, confirm)


def _require_allowance(usage: dict[str, Any], seconds: float, queued: float) -> None:
    """Refuse jobs that the instance's limit would stop. `usage` is from `service.usage()`."""
    remedy = "another instance, or wait until it has time again."
    no_units = usage.get("usage_limit_ru") and usage.get("usage_remaining_ru") == 0
    if usage.get("usage_limit_reached") or no_units:
        raise InputError(
            f"Your IBM instance has used up its allowance, so nothing was sent. Use {remedy}"
        )
    left = usage.get("usage_remaining_seconds")
    if left is None or seconds + queued <= left:
        return
    shortfall = (
        f"The jobs take about {_duration(seconds)} of QPU time, and your IBM instance has "
        f"{_duration(left)} left"
    )
    if queued:
        shortfall += f", of which the run's earlier jobs will take {_duration(queued)}"
    if usage.get("usage_limit_seconds"):
        raise InputError(f"{shortfall}, so they were not sent. Ask for fewer shots, use {remedy}")
    warn([f"{shortfall}. That allocation is no hard limit, but jobs beyond it may wait long."])


def _duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" + (f" ({seconds / 60:,.1f} min)" if seconds >= 120 else "")

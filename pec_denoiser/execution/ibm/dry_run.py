"""A submission to the mock of one of IBM's devices, which checks the jobs and charges nothing.

A mock answers with random bits. They are checked for their shape, and go nowhere else.
"""

import secrets
import time
from typing import Any

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.errors import ExecutionError
from pec_denoiser.execution.batching import Packing
from pec_denoiser.execution.ibm.provider import IbmProvider
from pec_denoiser.execution.provider import UNDER_WAY, Order, Refusal, Ticket, polling_pauses


def dry_run(backend: Any, workload: Workload, packing: Packing) -> list[dict[str, Any]]:
    """Send every job as a real run would, wait for them, and say how each one ended."""
    tag, chunks = f"pec-dry-run-{secrets.token_hex(6)}", packing.chunks
    ibm = IbmProvider(backend, tag, workload.device.qubits, dry_run=True)
    ibm.check(chunks, packing.circuits, 0)
    rows, places = packing.rows(workload)
    sent, times = [], list[float]()
    for number, chunk in tracked(enumerate(chunks), "Sending jobs", len(chunks)):
        ibm.pace(times)
        order = Order(number, chunk.shots, [rows[places[index]] for index in chunk.rows])
        if isinstance(answer := ibm.submit(order._replace(prepared=ibm.prepare(order))), Refusal):
            raise ExecutionError(
                f"IBM did not take the dry run: {answer.reason}. It offers dry runs on its Flex, "
                "Premium and On-Prem plans. On any other, rehearse with imperfect(...) of a fake "
                "device."
            )
        sent.append((answer, order, chunk))
        times.append(time.time())
    return [
        {"chunk": ticket.chunk, "id": ticket.id, "shots": chunk.total}
        | {"fault": _fault(ibm, ticket, order), "qpu_seconds": chunk.seconds}
        | {"ibm_qpu_seconds": _usage(ibm, ticket)}
        for ticket, order, chunk in tracked(sent, "Waiting for IBM", len(sent))
    ]


def _fault(ibm: IbmProvider, ticket: Ticket, order: Order) -> str | None:
    """Wait for a job. None if it ended well, and its result has the shape that a run needs."""
    pauses = polling_pauses()
    while (status := ibm.status(ticket)).state in UNDER_WAY:
        ibm.wait(ticket, next(pauses))
    ending = ibm.fetch(ticket, status, order).status
    return None if ending.state == "done" else ": ".join(filter(None, ending))


def _usage(ibm: IbmProvider, ticket: Ticket) -> float | None:
    """The QPU time that the real job would take. IBM gives it as the mock job's usage."""
    pauses = iter(ibm.pauses)
    while (seconds := ibm.charged(ticket)) is None and (pause := next(pauses, None)):
        time.sleep(pause)
    return seconds

"""A submission to the mock of one of IBM's devices, which checks the jobs and charges nothing.

A mock answers with random bits. They are checked for their shape here, and go nowhere else.
"""

import secrets
import time
from typing import Any

from pec_denoiser._util.progress import report, tracked
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.errors import ExecutionError
from pec_denoiser.execution.batching import BACKOFF, Chunk
from pec_denoiser.execution.ibm import client as ibm
from pec_denoiser.execution.ibm.conformance import check_circuits
from pec_denoiser.execution.ibm.packing import Packing, job_rows
from pec_denoiser.execution.ibm.programs import program_of


def dry_run(backend: Any, workload: Workload, packing: Packing) -> list[dict[str, Any]]:
    """Send every job as a real run would, wait for them, and say how each one ended."""
    client = ibm.JobClient(backend)
    client.require_offered()
    check_circuits(packing.circuits, backend.target, client.properties(), backend.name)
    rows, places = job_rows(workload, packing)
    label, sent, times = f"pec-dry-run-{secrets.token_hex(6)}", [], list[float]()
    for chunk in tracked(packing.chunks, "Sending jobs", len(packing.chunks)):
        ibm.keep_rate(times)
        program = program_of([rows[places[index]] for index in chunk.rows], chunk.shots, label)
        try:
            sent.append(client.send(backend, program, [label], None, dry_run=True))
        except ibm.NotSent as error:
            raise ExecutionError(
                f"IBM did not take the dry run: {error} It offers dry runs on its Flex, Premium "
                "and On-Prem plans. On any other, rehearse with imperfect(...) of a fake device."
            ) from None
        times.append(time.time())
    found = []
    for number, (chunk, job_id) in enumerate(zip(packing.chunks, sent, strict=True)):
        report("Waiting for IBM", number, len(sent))
        fault = _fault(client, job_id, chunk, workload.device.width, label)
        found.append(
            {"chunk": number, "id": job_id, "shots": chunk.total, "fault": fault}
            | {"qpu_seconds": chunk.seconds, "ibm_qpu_seconds": client.estimated(job_id)}
        )
    report("Waiting for IBM", len(sent), len(sent))
    return found


def _fault(client: ibm.JobClient, job_id: str, chunk: Chunk, width: int, label: str) -> str | None:
    """Wait for a job. None if it ended well, and its result has the shape that a run needs."""
    if (job := client.job(job_id)) is None:
        return "IBM does not know it"
    pause = ibm.POLL[0]
    while (ending := client.state(job))[0] in ("queued", "running"):
        time.sleep(pause)
        pause = min(BACKOFF * pause, ibm.POLL[1])
    if ending[0] != "done":
        return ": ".join(filter(None, ending))
    try:
        client.outcomes(job, label, chunk, width)
    except ibm.Unusable as error:
        return str(error)
    return None

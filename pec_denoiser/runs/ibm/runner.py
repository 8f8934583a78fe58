"""Seeing a run's chunks through IBM, so that each is paid for once and counted once."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.progress import report
from pec_denoiser.circuits.twirls import flipped_bits
from pec_denoiser.errors import InputError, Unfinished
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import BACKOFF, Chunk
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.execution.ibm import client as ibm
from pec_denoiser.execution.ibm.approval import approve
from pec_denoiser.execution.ibm.client import OUT_OF_TIME
from pec_denoiser.execution.ibm.conformance import properties_change
from pec_denoiser.execution.ibm.packing import pack, rep_delay_of
from pec_denoiser.execution.ibm.programs import program_of
from pec_denoiser.planning.plan import Plan
from pec_denoiser.runs.ibm.ledger import UNDER_WAY, Attempt, Ledger, store_packing
from pec_denoiser.runs.runner import Runner, Session, measures_noise, refusal_of
from pec_denoiser.runs.snapshots import fitted_properties, reconnect
from pec_denoiser.runs.stored import StoredRun

#: How long a job whose submission got no answer is given to appear in IBM's list.
SETTLE = 30.0
#: The list is read this often in that time.
_LOOKS = 6
#: IBM stops any job after three hours of QPU time.
_LONGEST_JOB = 10_800


class IbmRunner(Runner):
    """Sends, watches and fetches. Nothing touches the network once all counts are on disk.

    A chunk is sent again unasked only after one plain failure among the session's watched jobs.
    """

    def __init__(self, stored: StoredRun, session: Session) -> None:
        super().__init__(stored, session)
        self.ledger = Ledger(self.directory, stored.header.id, len(self.shots))
        self._watched, self._qubits = session.watched, stored.header.backend["qubits"]
        self._jobs: dict[str, Any] = {}
        session.seconds = self.ledger.spent

    @staticmethod
    def approve(plan: Plan, confirm: Confirm) -> None:
        if plan.packing and plan.packing.chunks:
            client, problem = ibm.JobClient(plan.backend.source), plan.problem
            fit = plan.backend.properties, problem.compiled.device.qubits
            cap = problem.options.max_qpu_seconds
            chunks, circuits = plan.packing.chunks, plan.packing.circuits
            measured = measures_noise(plan.estimation)
            approve(
                client,
                chunks,
                circuits,
                confirm,
                *fit,
                cap,
                measured=measured,
                session=plan.problem.options.mode == "session",
            )

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        if self.ledger.outstanding():
            with self._taking_over():
                self._send_due(confirmed or confirm)

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        if self.ledger.outstanding():
            with self._taking_over():
                self._finish(confirm, wait=wait)
                if self.stored.header.max_qpu_seconds is not None:
                    self._spent()  # Noted now, for whatever else has to stay within the cap.

    def add_circuits(self, estimation: Estimation, confirm: Confirm) -> None:
        """The new circuits are compiled for the stored properties, as the old ones were."""
        workload, delay = self.stored.workload(estimation), rep_delay_of(self.stored.source.backend)
        packing = pack(workload, estimation.seed, first=len(self.shots), rep_delay=delay)
        self._approve(packing.chunks, packing.circuits, confirm)
        store_packing(self.directory, workload, packing, len(self.shots))
        self._watched.clear()

    def cancel(self) -> None:
        if self.ledger.outstanding():
            super().cancel()
            self._cancel_jobs()
        self._watched.clear()

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        if self.ledger.outstanding():
            self._survey(set())
        jobs = [self.ledger.describe(chunk) for chunk in range(len(self.ledger.chunks))]
        states = {job["state"] for job in jobs}
        if states & {"failed", "missing", "unusable"}:
            return "failed", jobs
        if states & {"unsent", "sending"} and "cancelled" not in states:
            return super().progress()[0], jobs
        return next((s for s in ("cancelled", "running", "queued") if s in states), "ready"), jobs

    @property
    def client(self) -> ibm.JobClient:
        if self.session.client is None:
            kept = self.stored.header.backend
            self.session.client = ibm.JobClient(reconnect(kept, self.directory, self.backend))
        return self.session.client

    @cached_property
    def _fitted(self) -> Any:
        return fitted_properties(self.directory)

    @contextmanager
    def _taking_over(self) -> Iterator[None]:
        """Go on from wherever the last process stopped.

        Once the user has been told of a cancellation or a failure, a new call may undo it.
        """
        if not self._watched:
            self.directory.cancelled = False
        for attempt in self.ledger.attempts:
            if attempt.state == "unusable" and attempt.id not in self._watched:
                # The download may have been at fault, and another costs nothing.
                attempt.state, attempt.reason = "done", None
        try:
            self._update()
            self._settle()
            yield
        except BaseException:
            self._watched.clear()
            raise

    def _survey(self, watched: set[str]) -> None:
        """Learn from IBM which jobs exist, by their tags, and how they stand. Writes nothing."""
        ledger = self.ledger
        self._jobs = {job.job_id(): job for job in self.client.tagged(ledger.tag)}
        chunks = {ledger.label(chunk): chunk for chunk in range(len(ledger.chunks))}
        known = {attempt.id for attempt in ledger.attempts}
        for job_id, job in self._jobs.items():
            chunk = next((chunks[tag] for tag in job.tags or () if tag in chunks), None)
            if job_id not in known and chunk is not None:
                if not ledger.attempts_at(chunk, "sending", "absent"):
                    ledger.attempts.append(Attempt(chunk, time.time()))
                attempt = ledger.attempts_at(chunk, "sending", "absent")[-1]
                attempt.id, attempt.state, attempt.reason = job_id, "queued", None
        for attempt in ledger.attempts:
            if attempt.id and attempt.state in (*UNDER_WAY, "missing"):
                job = self._job(attempt)
                found = (
                    ("missing", "IBM does not know it") if job is None else self.client.state(job)
                )
                attempt.state, attempt.reason = found
                # The user hears of a job that ran out of time, even if it did so unobserved.
                if attempt.state in UNDER_WAY or attempt.reason == OUT_OF_TIME:
                    watched.add(attempt.id)

    def _cancel_jobs(self) -> None:
        self._survey(set())
        for attempt in self.ledger.attempts:
            if attempt.state in UNDER_WAY:
                self.client.cancel(self._job(attempt))

    def _finish(self, confirm: Confirm, *, wait: bool) -> None:
        """Get the counts of every chunk, or raise `Unfinished` and name those that are missing."""
        ledger, pause, total = self.ledger, ibm.POLL[0], len(self.ledger.chunks)
        refusal = refusal_of(self._send_due, confirm)
        while True:
            report("Waiting for IBM", total - len(ledger.outstanding()), total)
            if not wait or not self._under_way():
                break
            time.sleep(pause)
            pause = min(BACKOFF * pause, ibm.POLL[1])
            self._update()
            if not refusal and not self._under_way():
                refusal = refusal_of(self._send_due, confirm)
        if not (missing := [ledger.describe(chunk) for chunk in ledger.outstanding()]):
            return
        lines = []
        for item in missing:
            why = ": ".join(filter(None, [item["id"] and f"job {item['id']}", item["reason"]]))
            lines.append(f"  chunk {item['chunk']}: {item['state']}" + (why and f" ({why})"))
        again = "Collect with --yes, or confirm=True, to send those that are not under way again."
        waiting = all(item["state"] in UNDER_WAY for item in missing)
        remedy = "Collect again later." if waiting else refusal or again
        raise self.directory.incomplete(sum(item["shots"] for item in missing), lines, remedy)

    def _job(self, attempt: Attempt) -> Any:
        assert attempt.id is not None
        if self._jobs.get(attempt.id) is None:
            self._jobs[attempt.id] = self.client.job(attempt.id)
        return self._jobs[attempt.id]

    def _under_way(self) -> bool:
        outstanding = set(self.ledger.outstanding())
        return any(a.state in UNDER_WAY and a.chunk in outstanding for a in self.ledger.attempts)

    def _settle(self) -> None:
        """Find out whether submissions without an answer became jobs."""
        for _ in range(_LOOKS):
            if any(attempt.state == "sending" for attempt in self.ledger.attempts):
                time.sleep(SETTLE / _LOOKS)
                self._update()
        for attempt in self.ledger.attempts:
            if attempt.state == "sending":
                attempt.state = "absent"
        self.ledger.save()

    def _update(self) -> None:
        ledger = self.ledger
        self._survey(self._watched)
        ledger.save()
        for chunk in range(len(ledger.chunks)):
            for attempt in ledger.attempts_at(chunk, "done"):
                if not ledger.collected(chunk):
                    self._fetch(attempt)
            self._cancel_duplicates(chunk)
        ledger.save()

    def _cancel_duplicates(self, chunk: int) -> None:
        alive = [
            a for s in ("done", "running", "queued") for a in self.ledger.attempts_at(chunk, s)
        ]
        for attempt in alive[1:]:
            if attempt.state in UNDER_WAY:
                self.client.cancel(self._job(attempt))
        if len(alive) > 1:
            self.ledger.notes[f"twins {chunk}"] = (
                f"IBM had {len(alive)} jobs for chunk {chunk} "
                f"({', '.join(str(attempt.id) for attempt in alive)}). The shots of one are "
                "counted. The others were cancelled unless they had ended, and may be charged."
            )

    def _fetch(self, attempt: Attempt) -> None:
        ledger, job = self.ledger, self._job(attempt)
        chunk = ledger.chunks[attempt.chunk]
        if job is None:
            attempt.state, attempt.reason = "missing", "IBM does not know it"
            return
        try:
            rows = self.client.outcomes(job, ledger.label(attempt.chunk), chunk, len(self._qubits))
        except ibm.Unusable as error:
            attempt.state, attempt.reason = "unusable", str(error)
            return
        # Noted before the counts are kept: a chunk that has its counts is not looked at again.
        if not self.measured:
            self._note_change(job)
        shots: dict[int, list[np.ndarray]] = {}
        for index, bits in zip(chunk.rows, rows, strict=True):
            # Stored counts have the flips of the setting's own seed, whoever drew the twirl.
            flips = flipped_bits(self.settings[index].twirl, len(self._qubits)).astype(bool)
            shots.setdefault(index, []).append(bits ^ flips if ledger.is_boxed(index) else bits)
        counts = {i: Histogram.from_shots(np.concatenate(bits)) for i, bits in shots.items()}
        ledger.directory.write_counts(ledger.part(attempt.chunk), counts, job=attempt.id)

    def _note_change(self, job: Any) -> None:
        """Have the result warn if the job ran under other published data than the fit used."""
        properties, notes = self.client.properties_of(job), self.ledger.notes
        if properties is None:
            notes["unchecked"] = (
                f"IBM did not tell the published data under which job {job.job_id()} ran, so they "
                "may have changed since the fit."
            )
        elif change := properties_change(self._fitted, properties, self._qubits):
            notes["calibration"] = change
        self.ledger.save()

    def _due(self, chunk: int) -> bool:
        """Whether a chunk is to be sent now."""
        tried = self.ledger.attempts_at(chunk)
        if any(attempt.state in (*UNDER_WAY, "done", "sending") for attempt in tried):
            return False
        seen = [attempt.state for attempt in tried if attempt.id in self._watched]
        return seen in ([], ["failed"])

    def _spent(self) -> float:
        """The QPU seconds that the run's jobs have taken, or may still take."""
        for attempt in self.ledger.attempts:
            unsettled = attempt.id and attempt.state not in UNDER_WAY and attempt.seconds is None
            if unsettled and (job := self._job(attempt)) is not None:
                attempt.seconds = self.client.charged(job)
        self.ledger.save()
        return self.ledger.spent()

    def _approve(
        self, chunks: Sequence[Chunk], circuits: Iterable[QuantumCircuit], confirm: Confirm
    ) -> None:
        ledger, cap = self.ledger, self.stored.header.max_qpu_seconds
        spent, fit = 0.0 if cap is None else self._spent(), (self._fitted, self._qubits)
        queued = sum(
            ledger.chunks[a.chunk].seconds for a in ledger.attempts if a.state in UNDER_WAY
        )
        approve(
            self.client,
            chunks,
            circuits,
            confirm,
            *fit,
            cap,
            spent,
            queued,
            measured=self.measured,
            session=self.stored.header.mode == "session",
        )

    def _send_due(self, confirm: Confirm) -> None:
        """Check the chunks that are due, have them confirmed, and send them."""
        ledger = self.ledger
        due = [chunk for chunk in ledger.outstanding() if self._due(chunk)]
        if not due:
            return
        self._unless_cancelled()
        chunks = [ledger.chunks[chunk] for chunk in due]
        circuits = {id(row.template): row.template for chunk in due for row in ledger.rows(chunk)}
        limits = self._limits(due)
        self._approve(chunks, circuits.values(), confirm)
        with self._mode() as mode:
            for done, number in enumerate(due):
                report("Sending jobs", done, len(due))
                self._send_one(mode, number, limits.get(number))
        report("Sending jobs", len(due), len(due))
        self._unless_cancelled()

    def _mode(self) -> AbstractContextManager[Any]:
        header, held = self.stored.header, self.session.held
        if header.mode != "session" or held is None:
            cap = header.max_qpu_seconds
            return self.client.mode(header.mode, cap and cap - self._spent())
        if held.session is not None and not self.client.takes_jobs(held.session):
            if held.most_seconds is not None:
                raise InputError(
                    "IBM has ended the session, and may have charged all of "
                    "max_total_qpu_seconds for it. Nothing more was sent. To go on, make a new "
                    "Estimator."
                )
            held.close()
        held.session = held.session or self.client.session(held.most_seconds)
        return nullcontext(held.session)

    def _limits(self, due: Sequence[int]) -> dict[int, int]:
        """Each chunk's share of the cap, in seconds. Refuses one that has proved too small."""
        ledger, cap = self.ledger, self.stored.header.max_qpu_seconds
        if cap is None:
            return {}
        seconds = {chunk: ledger.chunks[chunk].seconds for chunk in due}
        # Each job may overrun its estimate by the same factor, which keeps the sum in the cap.
        slack = (cap - self._spent()) / sum(seconds.values())
        limits = {c: int(min(slack * each + 1e-9, _LONGEST_JOB)) for c, each in seconds.items()}
        for tried in (attempt for chunk in due for attempt in ledger.attempts_at(chunk)):
            if tried.reason == OUT_OF_TIME and tried.limit and limits[tried.chunk] <= tried.limit:
                raise InputError(
                    f"Chunk {tried.chunk} did not finish in {tried.limit} s of QPU time, and "
                    f"max_qpu_seconds = {cap:g} leaves it no more than that, so it was not sent "
                    "again. Raise the cap."
                )
        return limits

    def _send_one(self, mode: Any, chunk: int, limit: int | None) -> None:
        ledger, pauses = self.ledger, iter(ibm.PAUSES)
        tags = [ledger.tag, ledger.label(chunk)]
        program = program_of(ledger.rows(chunk), ledger.chunks[chunk].shots, tags[-1])
        while True:
            ibm.keep_rate([a.sent for a in ledger.attempts if a.state != "refused"])
            self._unless_cancelled()
            attempt = Attempt(chunk, time.time(), limit=limit)
            ledger.attempts.append(attempt)
            ledger.save()
            try:
                job_id = self.client.send(mode, program, tags, limit)
            except ibm.NotSent as error:
                attempt.state = "refused" if error.refused else "sending"
                attempt.reason = str(error)
                ledger.save()
                self._settle()
                pause = next(pauses, None)
                if attempt.id is None and (pause is None or not error.temporary):
                    raise Unfinished(
                        f"IBM did not take chunk {chunk}: {error} What was sent before is safe. "
                        f"Collect {ledger.directory} with --yes, or confirm=True, to try again."
                    ) from None
                if attempt.id is None:
                    time.sleep(pause or 0)
                    self._update()
                if ledger.attempts_at(chunk, *UNDER_WAY, "done") or attempt.id is not None:
                    self._watched.update(filter(None, [attempt.id]))
                    return
            else:
                attempt.id, attempt.state, attempt.sent = job_id, "queued", time.time()
                self._watched.add(job_id)
                ledger.save()
                return

    def _unless_cancelled(self) -> None:
        if self.directory.cancelled:
            # A job may have gone out while the other process was cancelling.
            self._cancel_jobs()
            raise Unfinished(
                "The run was cancelled. Collect it with --yes, or confirm=True, to send the rest."
            )

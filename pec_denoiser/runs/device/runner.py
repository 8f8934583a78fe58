"""A stored run that gets its shots from the `run` of a device that is not IBM's."""

from typing import Any

from pec_denoiser.circuits.targets import target_digest
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.execution.backend_v2 import Limits, retriever
from pec_denoiser.execution.batching import batched
from pec_denoiser.execution.confirmation import Confirm, confirm_chunks, ibm_only_options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan
from pec_denoiser.runs.device.jobs import NEEDS_BACKEND, DeviceJobs, store_circuits
from pec_denoiser.runs.directory import MOST_LISTED
from pec_denoiser.runs.runner import Runner, Session, refusal_of
from pec_denoiser.runs.snapshots import restore
from pec_denoiser.runs.stored import StoredRun


class DeviceRunner(Runner):
    """Hands the run's circuits to `DeviceJobs`, which knows nothing of a fit."""

    def __init__(self, stored: StoredRun, session: Session) -> None:
        super().__init__(stored, session)
        self.jobs = DeviceJobs(self.directory, self.backend, self.shots)

    @staticmethod
    def check_options(arguments: Arguments) -> None:
        messages = ibm_only_options(arguments.options, arguments.backend.name)
        if arguments.options.max_qpu_seconds is not None:
            raise InputError(messages[0])
        warn(messages)

    @staticmethod
    def approve(plan: Plan, confirm: Confirm) -> None:
        if plan.batches:
            confirm_chunks(plan.batches, plan.backend.name, confirm)

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        self._catch_up()
        due = bool(self.jobs.unsent().any())
        self.jobs.send(confirm, confirmed=confirmed)
        self.session.just_sent = due

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        # The failure of a job that was just sent is told before its shots are paid for again.
        just_sent, self.session.just_sent = self.session.just_sent, False
        self._catch_up()
        self.jobs.finish(
            wait=wait, refusal="" if just_sent else refusal_of(self.jobs.send, confirm)
        )

    def add_circuits(self, estimation: Estimation, confirm: Confirm) -> None:
        self._reopen()
        if self.backend is None:
            raise InputError(f"Adding shots needs the device's backend object. {NEEDS_BACKEND}")
        workload, first = self.stored.workload(estimation), len(self.shots)
        chunks = batched(
            workload.shots[first:], Limits.of(self.backend), ordered=any(workload.twirls)
        )
        confirm_chunks(chunks, self.backend.name, confirm)
        store_circuits(self.directory, workload.rows(first), first)

    def warn_if_left(self) -> None:
        if retriever(self.backend) is None and self.jobs.under_way():
            message = (
                f"{self.backend.name} has no retrieve_job, so only this process can fetch its "
                "jobs. Collect the run before the process ends, or their shots are lost."
            )
            warn([message])

    def cancel(self) -> None:
        self.session.just_sent = False
        if self.jobs.under_way() or self.jobs.unsent().any():
            super().cancel()
        if beyond := self.jobs.cancel():
            names = ", ".join(str(job.id) for job in beyond[:MOST_LISTED])
            how = (
                "Use Run(directory, backend).cancel(), or cancel"
                if self.backend is None
                else "Cancel"
            )
            message = (
                f"Nothing more is sent, but the device could not be told to drop the jobs {names}. "
                f"They may still run and be charged. {how} them at the provider."
            )
            warn([message])

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        jobs, under_way = self.jobs.described(), {job.number for job in self.jobs.under_way()}
        states = {job["state"] for job in jobs if job["chunk"] in under_way}
        if self.directory.cancelled or "cancelled" in states:
            return "cancelled", jobs
        if self.jobs.unsent().any() or "failed" in states:
            faulty = any(job["reason"] or job["state"] == "failed" for job in jobs)
            return "failed" if faulty and not self.directory.busy else super().progress()[0], jobs
        if states <= {"done"}:
            return "ready", jobs
        return next((s for s in ("running", "queued") if s in states), "sent"), jobs

    def _reopen(self) -> None:
        """Without the user's backend, make an imperfect device again from the directory."""
        if self.backend is None and "recipe" in self.stored.header.backend:
            self.stored.backend = restore(self.stored.header.backend, self.directory, None)
            self.backend = self.jobs.backend = self.stored.backend and self.stored.backend.source

    def _catch_up(self) -> None:
        """Keep the counts that have arrived, and note any change of the device since the fit."""
        if self.jobs.unsent().any() or self.jobs.under_way():
            self._reopen()
        kept, device = self.stored.header.backend, self.backend
        matters = device is not None and not self.measured
        if matters and target_digest(device.target, kept["qubits"]) != kept["published"]:
            self.jobs.note = (
                f"The published data of {kept['name']} have changed since the fit, and shots were "
                "taken after that. The predicted bias does not count this change."
            )
        self.jobs.catch_up()

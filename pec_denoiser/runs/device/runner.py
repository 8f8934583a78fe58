"""A stored run that gets its shots from the `run` of a device that is not IBM's."""

from __future__ import annotations

import warnings
from typing import Any

from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.estimation.readings import Estimation
from pec_denoiser.execution.backend_v2 import Limits, calibration_digest, retriever
from pec_denoiser.execution.batching import batched
from pec_denoiser.execution.confirmation import Confirm, confirm_batches
from pec_denoiser.runs.device.jobs import NEEDS_BACKEND, DeviceJobs, store_circuits
from pec_denoiser.runs.simulated import SimulatedRunner
from pec_denoiser.runs.stored import StoredRun


class DeviceRunner:
    """`send`, `finish` and `extend` need the directory's lock.

    Args:
        backend: the user's `BackendV2`; None if only the directory was given.
    """

    def __init__(self, record: StoredRun, backend: Any = None) -> None:
        self.record, self._backend = record, backend
        # The failure of a job that was just sent is told before its shots are paid for again.
        self._just_sent = False

    def _jobs(self, *, sending: bool = False) -> DeviceJobs:
        record, note = self.record, None
        kept = record.manifest.backend
        asked = sending and self._backend is not None
        if asked and calibration_digest(self._backend, kept["qubits"]) != kept["published"]:
            note = (
                f"The calibration that {kept['name']} publishes has changed since the fit, and "
                "shots were taken after that. The predicted bias does not count this change."
            )
        shots = [setting.shots for setting in record.planned.experiment.settings]
        return DeviceJobs(record.directory, self._backend, shots, note)

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        jobs = self._jobs(sending=True)
        jobs.catch_up()
        due = bool(jobs.unsent().any())
        jobs.send(confirm, confirmed=confirmed)
        self._just_sent = due

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        jobs, refusal = self._jobs(sending=True), ""
        fresh, self._just_sent = self._just_sent, False
        jobs.catch_up()
        if not fresh:
            try:
                jobs.send(confirm)
            except InputError as error:
                # The jobs that are under way are paid for, and still worth waiting for.
                refusal = str(error)
        jobs.finish(wait=wait, refusal=refusal)

    def extend(self, estimation: Estimation, confirm: Confirm) -> None:
        record = self.record
        if self._backend is None:
            raise InputError(f"Adding shots needs the device's backend object. {NEEDS_BACKEND}")
        workload, first = record.workload(estimation), len(record.planned.experiment.settings)
        confirm_batches(
            batched(workload.shots[first:], Limits.of(self._backend)), self._backend.name, confirm
        )
        store_circuits(record.directory, workload.all_qiskit(first), first)
        record.replace_estimation(estimation)
        self.send(confirm, confirmed=True)

    def caution(self) -> None:
        """Warn a caller who does not wait of jobs that no other process could fetch."""
        if retriever(self._backend) is None and self._jobs().under_way():
            warnings.warn(
                f"{self._backend.name} has no retrieve_job, so only this process can fetch its "
                "jobs. Collect the run before the process ends, or their shots are lost.",
                MitigationWarning,
                stacklevel=3,
            )

    def cancel(self) -> None:
        jobs, directory = self._jobs(), self.record.directory
        self._just_sent = False
        if not jobs.under_way() and not jobs.unsent().any():
            return
        directory.cancelled = True
        if beyond := jobs.cancel():
            names = ", ".join(str(job.id) for job in beyond[:20])
            remedy = "Cancel them at the provider."
            if self._backend is None:
                remedy = "Use Run(directory, backend).cancel(), or cancel them at the provider."
            warnings.warn(
                f"Nothing more is sent, but the device could not be told to drop the jobs {names}. "
                f"They may still run and be charged. {remedy}",
                MitigationWarning,
                stacklevel=3,
            )

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        jobs = self._jobs()
        described = jobs.described()
        open_ = {job.number for job in jobs.under_way()}
        states = {job["state"] for job in described if job["chunk"] in open_}
        if self.record.directory.cancelled or "cancelled" in states:
            return "cancelled", described
        if jobs.unsent().any() or "failed" in states:
            faulty = any(job["reason"] or job["state"] == "failed" for job in described)
            idle = not self.record.directory.busy
            return "failed" if faulty and idle else SimulatedRunner(self.record).progress()[
                0
            ], described
        if states <= {"done"}:
            return "ready", described
        return next((s for s in ("running", "queued") if s in states), "sent"), described

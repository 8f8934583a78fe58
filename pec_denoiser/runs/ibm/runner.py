"""A stored run that gets its shots from IBM."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pec_denoiser._util.ibm_account import device_backend
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.readings import Estimation
from pec_denoiser.execution.confirmation import Confirm, Delivery, authorise
from pec_denoiser.execution.ibm.packing import Packing, pack, rep_delay_of
from pec_denoiser.noise.backend import Backend
from pec_denoiser.runs import snapshots
from pec_denoiser.runs.ibm.ledger import Ledger, store_packing
from pec_denoiser.runs.simulated import SimulatedRunner
from pec_denoiser.runs.stored import StoredRun

if TYPE_CHECKING:
    from pec_denoiser.execution.ibm.client import Link
    from pec_denoiser.runs.ibm.dispatch import Dispatcher


def clear_with_ibm(
    backend: Backend,
    packing: Packing,
    qubits: tuple[int, ...],
    delivery: Delivery,
    confirm: Confirm,
) -> None:
    """Return only if the first jobs of a run may be sent."""
    from pec_denoiser.execution.ibm.client import Link
    from pec_denoiser.runs.ibm.dispatch import afford, inspect

    link = Link(backend.source)
    inspect(link, packing.circuits, backend.properties, qubits)
    afford(link, packing.chunks)
    authorise(packing.chunks, backend.name, delivery, confirm)


class IbmRunner:
    """Sends to a device. Nothing touches the network once all counts are on disk."""

    def __init__(self, record: StoredRun, backend: Any = None) -> None:
        self.record = record
        self._given = backend
        self._watched: set[str] = set()

    @cached_property
    def _link(self) -> Link:
        from pec_denoiser.execution.ibm.client import Link

        kept, given = self.record.manifest.backend, self._given
        calibration_id = kept.get("calibration_id")
        # Jobs are visible only from their own instance.
        if given is not None and given._instance == kept["instance"]:
            if "calibration_id" in kept and given.calibration_id != calibration_id:
                raise InputError(
                    f"The run in {self.record.directory} has calibration_id={calibration_id!r}, "
                    f"and the backend given has {given.calibration_id!r}. Give a backend with "
                    "the run's own, or use another directory."
                )
            return Link(given)
        try:
            backend = device_backend(
                kept["name"],
                fractional=kept["fractional"],
                account=kept["account"],
                instance=kept["instance"],
                calibration_id=calibration_id,
            )
        except InputError:
            # The device may be retired. If the account is at fault, this fails in the same way.
            backend = snapshots.unlisted_device(kept, self.record.directory)
        return Link(backend)

    def _ledger(self) -> Ledger:
        record = self.record
        return Ledger(record.directory, record.manifest.id, len(record.planned.experiment.settings))

    def _dispatcher(self, ledger: Ledger, watched: set[str]) -> Dispatcher:
        from pec_denoiser.runs.ibm.dispatch import Dispatcher

        record, kept = self.record, self.record.manifest.backend
        fitted = snapshots.calibration(record.directory)
        return Dispatcher(ledger, self._link, record.delivery, fitted, kept["qubits"], watched)

    @contextmanager
    def _working(self, ledger: Ledger) -> Iterator[Dispatcher]:
        """After the user has been told of a cancellation or failure, a new call may undo it."""
        if not self._watched:
            self.record.directory.cancelled = False
        try:
            yield self._dispatcher(ledger, self._watched)
        except BaseException:
            self._watched.clear()
            raise

    def send(self, confirm: Confirm) -> None:
        if (ledger := self._ledger()).outstanding():
            with self._working(ledger) as dispatcher:
                dispatcher.send(confirm)

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        if (ledger := self._ledger()).outstanding():
            with self._working(ledger) as dispatcher:
                dispatcher.finish(confirm, wait=wait)

    def extend(self, estimation: Estimation, confirm: Confirm) -> None:
        """The new circuits are compiled for the stored calibration, as the old ones were."""
        record = self.record
        first = len(record.planned.experiment.settings)
        packing = pack(
            record.workload(estimation),
            estimation.seed,
            first=first,
            rep_delay=rep_delay_of(record.source.backend),
        )
        self._dispatcher(self._ledger(), set()).clear(packing.chunks, packing.circuits, confirm)
        store_packing(record.directory, packing, first)
        record.replace_estimation(estimation)
        self._watched.clear()
        self.send(True)

    def cancel(self) -> None:
        if (ledger := self._ledger()).outstanding():
            self.record.directory.cancelled = True
            self._dispatcher(ledger, set()).cancel()
        self._watched.clear()

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        ledger = self._ledger()
        if ledger.outstanding():
            self._dispatcher(ledger, set()).survey()
        jobs = [ledger.describe(chunk) for chunk in range(len(ledger.chunks))]
        states = {job["state"] for job in jobs}
        if states & {"failed", "missing", "unusable"}:
            return "failed", jobs
        if states & {"unsent", "sending"} and "cancelled" not in states:
            return SimulatedRunner(self.record).progress()[0], jobs
        return next((s for s in ("cancelled", "running", "queued") if s in states), "ready"), jobs

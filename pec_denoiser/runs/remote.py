"""A stored run on a device: which provider it has, and what its ledger is told."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.circuits.targets import target_digest
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.execution.backend_v2 import BackendProvider
from pec_denoiser.execution.batching import Chunk, Packing
from pec_denoiser.execution.confirmation import Confirm, approve, duration
from pec_denoiser.execution.ibm.session import HeldSession
from pec_denoiser.execution.imperfect.device import ImperfectDevice
from pec_denoiser.execution.packing import packing_for, rehearses_ibm, unkept_options
from pec_denoiser.execution.provider import Order, Provider, Ticket
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.plan import Plan
from pec_denoiser.runs.directory import Damaged, RunDirectory
from pec_denoiser.runs.ledger import Ledger
from pec_denoiser.runs.snapshots import fitted_properties, reconnect, restore
from pec_denoiser.runs.stored import StoredRun

#: How many shots and circuits an imperfect device has run, up to the end of the run's last job.
_USED = "rehearsal.json"
#: More circuits than any device has run: a jump by this many leaves their random streams behind.
_FAR = 2**32


@dataclass
class RunMemory:
    """What a `Run` remembers between calls, and its directory does not.

    Attributes:
        provider: the connection, once it is made.
        watched: the jobs that were seen under way since the user last heard of a fault.
        held: where to keep a session at IBM open for later runs, if there are any.
        shots: all that the run takes, once it is confirmed.
        seconds: gives the QPU time that has been charged for the run, or may still be.
    """

    provider: Provider | None = None
    watched: set[Ticket] = field(default_factory=set)
    held: HeldSession | None = None
    shots: int = 0
    seconds: Callable[[], float] = float


class RemoteRunner(Ledger):
    """The ledger of a stored run. It reads the directory anew, which other processes may change."""

    def __init__(self, stored: StoredRun, memory: RunMemory) -> None:
        def connect() -> Provider:
            memory.provider = memory.provider or _provider_of(stored, memory.held)
            return memory.provider

        self._stored, settings = stored, stored.planned.experiment.settings
        shots, twirls = [s.shots for s in settings], [s.twirl for s in settings]
        super().__init__(stored.directory, shots, twirls, connect, self._packed, memory.watched)
        self.cap, memory.seconds = stored.header.max_qpu_seconds, self.book.spent

    def add_circuits(self, estimation: Estimation, confirm: Confirm) -> None:
        """Have the further circuits of `estimation` confirmed, and store them."""
        self.add(*self._packed(len(self.twirls), estimation), confirm)

    def _packed(self, first: int, estimation: Estimation | None = None) -> tuple[Workload, Packing]:
        """The circuits are compiled for the device as it was at the fit."""
        estimation = estimation or self._stored.planned
        workload = self._stored.workload(estimation)
        packing = packing_for(self._stored.source.backend, workload, estimation.seed, first)
        assert packing is not None
        return workload, packing


def check_options(options: Options, backend: Backend) -> None:
    """Refuse a cap that the backend cannot keep, and warn of options without effect."""
    unkept = unkept_options(options, backend, timed=rehearses_ibm(backend))
    if "max_qpu_seconds" in unkept:
        raise InputError(unkept["max_qpu_seconds"])
    warn(unkept.values())


def approve_plan(plan: Plan, confirm: Confirm) -> None:
    """Return only if the first jobs of a new run may be sent. The run has no directory yet."""
    backend, options, packing = plan.backend, plan.problem.options, plan.packing
    if not backend.remote or packing is None or not packing.chunks:
        return
    provider: Provider
    if backend.ibm:
        fitted = None if plan.estimation.measures_noise else backend.properties
        provider = _ibm(backend.source, "", plan.workload.device.qubits, fitted, options.mode)
    else:
        provider = _kind_for(backend.source)(backend.name, backend.source, "", None)
    approve(provider, packing.chunks, packing.circuits, confirm, options.max_qpu_seconds)


def _provider_of(stored: StoredRun, held: HeldSession | None) -> Provider:
    directory, kept, tag = stored.directory, stored.header.backend, f"pec-{stored.header.id}"
    relies_on_published = not stored.planned.measures_noise
    if stored.backend is None and "recipe" in kept:
        stored.backend = restore(kept, directory, None)
    source: Any = stored.backend and stored.backend.source
    if kept["kind"] == "ibm":
        source = reconnect(kept, directory, source)
        fitted = fitted_properties(directory) if relies_on_published else None
        return _ibm(source, tag, kept["qubits"], fitted, stored.header.mode, held)

    def notes() -> list[str]:
        if (
            not relies_on_published
            or target_digest(source.target, kept["qubits"]) == kept["published"]
        ):
            return []
        return [
            f"The published data of {kept['name']} have changed since the fit, and shots were "
            "taken after that. The predicted bias does not count this change."
        ]

    return _kind_for(source)(kept["name"], source, tag, directory.path, notes)


def _ibm(*arguments: Any) -> Provider:
    # Importing IBM's client is slow, and no other run needs it.
    from pec_denoiser.execution.ibm.provider import IbmProvider

    return IbmProvider(*arguments)


def _kind_for(source: Any) -> type[BackendProvider]:
    return _Rehearsal if isinstance(source, ImperfectDevice) else BackendProvider


class _Rehearsal(BackendProvider):
    """An imperfect device, which is simulated here."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # A subclass may stand in for a provider that keeps jobs, and is then treated as one.
        self.free = type(self.backend) is ImperfectDevice and not self.durable

    def cost(self, chunks: Sequence[Chunk]) -> str:
        seconds = sum(chunk.seconds for chunk in chunks)
        real = f" (the real device would take about {duration(seconds)} of QPU time)"
        return super().cost(chunks) + real * bool(seconds)

    def prepare(self, order: Order) -> Any:
        """Move the device past the run's earlier jobs, and note where this one will end.

        A device that is made anew would otherwise draw the random numbers of the first shots again.
        """
        device, directory = self.backend, RunDirectory(self.place)
        used = {"shots_used": 0, "circuits_used": 0}
        if directory.has(_USED) or (directory.path / "counts").is_dir():
            used["circuits_used"] = _FAR * (order.number + 1)
        with suppress(Damaged), directory.reading(_USED):
            content = directory.read(_USED)
            used = {name: int(content[name]) for name in used}
        device.shots_used = max(device.shots_used, used["shots_used"])
        device.circuits_used = max(device.circuits_used, used["circuits_used"])
        shots, circuits = order.shots * len(order.rows), len(order.rows)
        ends = device.shots_used + shots, device.circuits_used + circuits
        directory.write(_USED, dict(zip(used, ends, strict=True)))
        return super().prepare(order)

"""What the ledger asks of whoever runs the jobs. An adapter subclasses `Provider`.

An adapter talks to its service and stores nothing. The ledger decides what is sent and when.
"""

import time
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple, Protocol

from qiskit import QuantumCircuit

from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import Chunk, JobRow
from pec_denoiser.execution.limits import Limits

#: States in which a job will still deliver. "sent" means that the provider does not say which.
UNDER_WAY = ("sent", "queued", "running")
#: The reason of a job that was stopped, and charged, at its time limit.
OUT_OF_TIME = "it reached its limit of QPU time"
#: The first and the longest pause between two looks at the jobs, in seconds.
POLL = (2.0, 60.0)
#: The pause grows by this factor, so that a long queue takes few requests.
_BACKOFF = 1.5


class Order(NamedTuple):
    """The job for the chunk `number`: each row runs `shots` times, in `seconds` at most.

    Attributes:
        prepared: what `Provider.prepare` has made of it.
    """

    number: int
    shots: int
    rows: Sequence[JobRow]
    seconds: int | None = None
    prepared: Any = None


class Ticket(NamedTuple):
    """A job that exists: the number of its chunk, and the provider's id."""

    chunk: int
    id: str


class Refusal(NamedTuple):
    """A submission that got no id.

    Attributes:
        certain: the service said no. Otherwise its answer was lost, and there may be a job.
        again: how the shots may yet be taken. "smaller" means that `limits` has become tighter.
    """

    reason: str
    certain: bool = True
    again: Literal["never", "after a pause", "when there is room", "smaller"] = "never"


class Status(NamedTuple):
    """How a job stands.

    Attributes:
        state: one of `UNDER_WAY`, "done", "failed" or "cancelled"; "unusable" if its result is not
            what was asked for; "missing" if it cannot be had, though it may have been charged.
        reason: why. A job that is under way has one only if it gave no answer.
    """

    state: str
    reason: str | None = None


class Delivery(NamedTuple):
    """What a job has left: counts by the place of their row, and warnings for the result."""

    status: Status
    counts: Mapping[int, Histogram] = {}
    notes: Sequence[str] = ()


class Provider(Protocol):
    """The jobs of one run on one device. Six methods are needed, and the rest have defaults."""

    name: str
    #: Why nothing can be sent or asked in this process, with the remedy.
    obstacle: str | None = None
    #: Whether another process can fetch a job by its id.
    durable: bool = True
    #: Whether a job may have run by the time that `submit` returns.
    blocking: bool = False
    #: Whether shots cost nothing, so that a yes given beforehand covers taking them twice.
    free: bool = False
    #: A job that `find` has not listed after these seconds does not exist. None: it still may.
    settle: float | None = None
    #: How often a call sends a chunk again whose job it saw fail.
    retries: int = 0
    #: The seconds to wait before each new try, after a refusal that a pause may mend.
    pauses: Sequence[float] = ()

    @abstractmethod
    def limits(self) -> Limits:
        """What one job may hold."""

    @abstractmethod
    def submit(self, order: Order) -> Ticket | Refusal:
        """Send one job, once, marked with the run's tag and the chunk's number."""

    @abstractmethod
    def find(self, chunks: Sequence[int]) -> Iterable[Ticket]:
        """The run's jobs that can be found without an id. Those of `chunks` are wanted most."""

    @abstractmethod
    def status(self, ticket: Ticket) -> Status:
        """Ask without waiting. It comes before `wait`, `fetch` and `cancel`."""

    @abstractmethod
    def fetch(self, ticket: Ticket, status: Status, order: Order) -> Delivery:
        """The counts of a job that is done, or whatever a failed or cancelled one has left."""

    @abstractmethod
    def cancel(self, ticket: Ticket) -> bool:
        """Drop a job that is under way. False if the provider could not be told."""

    def check(
        self, chunks: Sequence[Chunk], circuits: Iterable[QuantumCircuit], queued: float
    ) -> None:
        """Raise if `chunks` cannot run, after the `queued` seconds of the run's earlier jobs."""

    def cost(self, chunks: Sequence[Chunk]) -> str:
        """What the user pays for, to follow "1,000 shots on NAME take 3 jobs"."""
        circuits = sum(len(chunk.rows) for chunk in chunks)
        return f" with {circuits:,} circuit{'s' * (circuits != 1)} in all"

    def sending(self, seconds: float | None) -> AbstractContextManager[object]:
        """Held round a series of submissions, which together may take `seconds` of QPU time."""
        return nullcontext()

    def prepare(self, order: Order) -> Any:
        """Do the slow part of `submit` beforehand. An interruption here leaves no job in doubt."""

    def pace(self, sent: Iterable[float]) -> None:
        """Wait until another job may follow those that were sent at these times."""

    def wait(self, ticket: Ticket, seconds: float) -> bool:
        """Return True as soon as the job is known to have ended, or else False after `seconds`."""
        time.sleep(seconds)
        return False

    def charged(self, ticket: Ticket) -> float | None:
        """The QPU seconds of a job that has ended, once they are settled."""
        return None

    def notes(self) -> Sequence[str]:
        """Warnings for a result with shots that are sent now."""
        return ()

    def release(self, chunk: int) -> None:
        """Forget the jobs of a chunk: its counts are on disk, or others take their place."""
        return None


def polling_pauses() -> Iterator[float]:
    pause = POLL[0]
    while True:
        yield pause
        pause = min(_BACKOFF * pause, POLL[1])

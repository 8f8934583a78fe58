"""What gets a stored run its shots, be it from a simulator, from IBM or from another device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from qiskit.exceptions import QiskitError

from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan
from pec_denoiser.runs.stored import StoredRun


@dataclass
class HeldSession:
    """A session at IBM that stays open from one run to the next.

    Attributes:
        most_seconds: a cap on its length. A session that has one is not renewed when it ends.
    """

    session: Any = None
    most_seconds: float | None = None

    def close(self) -> None:
        """Jobs that were sent still run."""
        session, self.session = self.session, None
        if session is not None:
            with suppress(QiskitError, OSError):
                session.close()


@dataclass
class Session:
    """What a `Run` remembers between calls, and its directory does not.

    Attributes:
        client: the connection to IBM, once it is made.
        watched: IBM's jobs that were seen under way since the user last asked the run to go on.
        just_sent: another device was sent jobs, and the user has not heard of their fate yet.
        held: where to keep a session at IBM open for later runs, if there are any.
        shots: all that the run takes, once it is confirmed.
        seconds: gives the QPU time that IBM has charged for the run, or may still charge.
    """

    client: Any = None
    watched: set[str] = field(default_factory=set)
    just_sent: bool = False
    held: HeldSession | None = None
    shots: int = 0
    seconds: Callable[[], float] = float


class Runner(ABC):
    """Serves one call on a run. It reads the directory anew, which other processes may change.

    For `send`, `finish` and `add_circuits` it must be made and used under the directory's lock.

    Attributes:
        backend: the user's own object, or None if only the directory was given.
        measured: whether the run measures the noise itself, so that published data may change.
    """

    def __init__(self, stored: StoredRun, session: Session) -> None:
        self.stored, self.session, self.directory = stored, session, stored.directory
        self.backend: Any = stored.backend and stored.backend.source
        planned = stored.planned
        self.settings, self.measured = planned.experiment.settings, measures_noise(planned)
        self.shots = [setting.shots for setting in self.settings]
        session.shots = sum(self.shots)

    @staticmethod  # noqa: B027
    def check_options(arguments: Arguments) -> None:
        """Refuse, or warn of, options that this kind of backend cannot honour."""

    @staticmethod  # noqa: B027
    def approve(plan: Plan, confirm: Confirm) -> None:
        """Return only if the first jobs of a new run may be sent."""

    def warn_if_left(self) -> None:  # noqa: B027
        """Warn a caller who does not wait, if jobs would be lost when its process ends."""

    @abstractmethod
    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        """Start the missing shots. With `confirmed`, the user has just agreed to their cost."""

    @abstractmethod
    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        """Get the missing counts onto the disk."""

    @abstractmethod
    def add_circuits(self, estimation: Estimation, confirm: Confirm) -> None:
        """Have the further circuits of `estimation` confirmed, and store what is to be sent."""

    def cancel(self) -> None:
        """Stop whichever process works on the run, and the jobs under way."""
        self.directory.cancelled = True

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        """The state of a run that lacks shots, and that of each of its jobs."""
        if self.directory.cancelled:
            return "cancelled", []
        return "running" if self.directory.busy else "interrupted", []


def measures_noise(estimation: Estimation) -> bool:
    return estimation.refit is not None and not estimation.refit.reused


def refusal_of(send: Callable[[Confirm], None], confirm: Confirm) -> str:
    """Why `send` was refused, or "". The jobs under way are paid for, and still worth the wait."""
    try:
        send(confirm)
    except InputError as error:
        return str(error)
    return ""

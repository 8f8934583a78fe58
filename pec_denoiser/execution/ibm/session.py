"""A session at IBM that stays open from one run to the next."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qiskit.exceptions import QiskitError


@dataclass
class HeldSession:
    """Qiskit's `Session` or `Batch`, once one is open.

    Attributes:
        most_seconds: a cap on its length. A session that has one is not renewed when it ends.
    """

    session: Any = None
    most_seconds: float | None = None

    def close(self) -> None:
        """Jobs that were sent still run. A session that cannot be closed expires."""
        session, self.session = self.session, None
        if session is not None:
            with suppress(QiskitError, OSError):
                session.close()

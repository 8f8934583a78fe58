"""The adapter for any `BackendV2`: jobs go through its `run`, and come back as Qiskit's counts."""

import os
import re
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent import futures
from contextlib import suppress
from functools import lru_cache
from numbers import Integral
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import JobError, JobTimeoutError
from qiskit.result import Result

from pec_denoiser._util.causes import cause_of
from pec_denoiser.circuits.binding import Binder
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.batching import JobRow
from pec_denoiser.execution.limits import Limits, member
from pec_denoiser.execution.provider import (
    UNDER_WAY,
    Delivery,
    Order,
    Provider,
    Refusal,
    Status,
    Ticket,
)

NEEDS_BACKEND = (
    "Open it in Python with Run(directory, backend), or repeat the call that started it with this "
    "directory. No shot is taken twice."
)
#: Qiskit's names for the state of a job, and other spellings that providers use.
_STATES = {
    **dict.fromkeys(("INITIALIZING", "VALIDATING", "QUEUED", "PENDING"), "queued"),
    "RUNNING": "running",
    **dict.fromkeys(("DONE", "COMPLETED"), "done"),
    **dict.fromkeys(("ERROR", "FAILED"), "failed"),
    **dict.fromkeys(("CANCELLED", "CANCELED"), "cancelled"),
}
#: Providers wrap the errors of a connection in classes of their own, but keep these words.
_NO_ANSWER = re.compile(
    "timed out|time-?out|connection (?:error|reset|refused|aborted)|server error|bad gateway", re.I
)
_NUMBER = re.compile("0x[0-9a-fA-F]+|0b[01]+")


class _Handle:
    """A provider's job. Its `result` waits on a thread, so that others can be kept meanwhile."""

    def __init__(self, job: Any) -> None:
        self.job = job
        self.answer: futures.Future[Any] | None = None

    def state(self) -> str:
        status = member(self.job, "status")
        return _STATES.get(str(getattr(status, "name", status)).upper(), "sent")

    def ask(self) -> futures.Future[Any]:
        def wait(answer: futures.Future[Any]) -> None:
            try:
                answer.set_result(self.job.result())
            except BaseException as error:
                answer.set_exception(error)

        if self.answer is None:
            self.answer = futures.Future()
            threading.Thread(target=wait, args=(self.answer,), daemon=True).start()
        return self.answer


#: The jobs that each process has in hand for each run. They outlive a call that fails or is
#: interrupted, because many providers cannot give a job back for its id.
_handles: dict[Hashable, dict[Ticket, _Handle]] = {}


class BackendProvider(Provider):
    """Circuit k of chunk N is named TAG-N-k, by which its job and its counts are recognised.

    Args:
        backend: None where only the run's directory is at hand.
        tag: the run's.
        place: its directory, which tells it from a copy.
        notes: gives the warnings that the result is to carry if anything is sent now.
    """

    blocking = True
    _limits: Limits | None = None

    def __init__(
        self, name: str, backend: Any, tag: str, place: Any, notes: Callable[[], list[str]] = list
    ) -> None:
        self.name, self.backend, self._tag, self.place = name, backend, tag, place
        self._notes, self._owners = notes, (backend, member(backend, "provider"))
        found = (getattr(owner, "retrieve_job", None) for owner in self._owners)
        self._retrieve = next(filter(callable, found), None)
        self.durable, self._binder = self._retrieve is not None, Binder()
        if backend is None:
            self.obstacle = f"This needs the device's backend object. {NEEDS_BACKEND}"

    @property
    def _in_hand(self) -> dict[Ticket, _Handle]:
        return _handles.setdefault((os.getpid(), self.place, self._tag), {})

    def limits(self) -> Limits:
        """Those that the backend publishes now, or those that its refusals have shown."""
        return self._limits or Limits.of(self.backend)

    def prepare(self, order: Order) -> Any:
        names = (f"{self._tag}-{order.number}-{place}" for place in range(len(order.rows)))
        return self._binder.bound([row[:2] for row in order.rows], names)

    def submit(self, order: Order) -> Ticket | Refusal:
        try:
            job = self.backend.run(order.prepared, shots=order.shots)
        except Exception as error:
            if _unanswered(error):
                return Refusal(cause_of(error), certain=False)
            smaller = self.limits().after_refusal(str(error), len(order.rows), order.shots)
            self._limits = smaller or self._limits
            return Refusal(cause_of(error), again="smaller" if smaller else "when there is room")
        return self._hold(order.number, job)

    def notes(self) -> Sequence[str]:
        return self._notes()

    def find(self, chunks: Sequence[int]) -> Iterable[Ticket]:
        """The jobs in hand, and those of `chunks` that the `jobs()` of the provider lists."""
        for owner in self._owners if chunks else ():
            with suppress(Exception):
                for job in owner.jobs():
                    named = re.fullmatch(rf"{self._tag}-(\d+)-\d+", _circuit_name(job))
                    if named and int(named[1]) in chunks:
                        self._hold(int(named[1]), job)
        return list(self._in_hand)

    def status(self, ticket: Ticket) -> Status:
        if ticket not in self._in_hand:
            if self.backend is None:
                return Status("sent", "the device cannot be asked without its backend object")
            if self._retrieve is None:
                return Status("missing", "the backend has no retrieve_job to fetch it with")
            try:
                job = self._retrieve(ticket.id)
            except Exception as error:
                return Status("sent" if _unanswered(error) else "missing", cause_of(error))
            if job is None:
                return Status("missing", "the provider does not know it")
            self._in_hand[ticket] = _Handle(job)
        handle = self._in_hand[ticket]
        state = handle.state()
        if handle.answer is not None and state in (*UNDER_WAY, "done"):
            return Status("done" if handle.answer.done() else state.replace("done", "running"))
        return Status(state)

    def wait(self, ticket: Ticket, seconds: float) -> bool:
        """Asks for the result, since some providers run a job, or tell its end, only then."""
        return bool(futures.wait([self._in_hand[ticket].ask()], seconds).done)

    def fetch(self, ticket: Ticket, status: Status, order: Order) -> Delivery:
        """The counts of every row that has sound ones, also from a job that has failed."""
        handle = self._in_hand[ticket]
        futures.wait([answer := handle.ask()])
        handle.answer, state = None, handle.state()
        stopped = state if state in ("failed", "cancelled") else None
        try:
            result = answer.result()
        except Exception as error:
            # A job is given up only if it is known to have ended.
            if _unanswered(error) or state in ("queued", "running"):
                return Delivery(Status(stopped or "sent", cause_of(error)))
            failed = state == "sent" and isinstance(error, JobError)
            return Delivery(Status(stopped or ("failed" if failed else "missing"), cause_of(error)))
        counts, fault = self._counts_of(result, order.number, order.rows)
        return Delivery(Status("done" if counts else stopped or "unusable", fault), counts)

    def _counts_of(
        self, result: Any, number: int, rows: Sequence[JobRow]
    ) -> tuple[dict[int, Histogram], str | None]:
        counts, fault = {}, None
        # Without the run's id, which earlier releases did not put into a name.
        names = _names_in(result)
        names = names and [name.replace(self._tag, "pec") for name in names]
        try:
            order = result_order(names, [f"pec-{number}-{k}" for k in range(len(rows))])
        except ValueError as error:
            return {}, cause_of(error)
        for k, place in enumerate(order):
            try:
                counts[k] = read_counts(counts_in(result, place), rows[k].template)
            except Exception as error:
                fault = cause_of(error)
        return counts, fault

    def cancel(self, ticket: Ticket) -> bool:
        with suppress(Exception):
            self._in_hand[ticket].job.cancel()
            return True
        return False

    def release(self, chunk: int) -> None:
        for ticket in [ticket for ticket in self._in_hand if ticket.chunk == chunk]:
            del self._in_hand[ticket]

    def _hold(self, chunk: int, job: Any) -> Ticket:
        ticket = Ticket(chunk, str(member(job, "job_id") or f"unnamed-{id(job):x}"))
        self._in_hand[ticket] = _Handle(job)
        return ticket


def _unanswered(error: Exception) -> bool:
    """Whether the connection failed. That says nothing of the job, which may run and be charged."""
    return isinstance(error, OSError | JobTimeoutError) or bool(_NO_ANSWER.search(str(error)))


def _circuit_name(job: Any) -> str:
    """The name of one of a job's circuits, from the job or else from its result; or ""."""
    if circuits := member(job, "circuits"):
        return str(member(circuits[0], "name"))
    names = _names_in(member(job, "result")) if _Handle(job).state() == "done" else None
    return names[0] if names else str(member(job, "name"))


def _names_in(result: Any) -> list[str] | None:
    entries = getattr(result, "results", None)
    return entries and [str(member(getattr(e, "header", None), "name")) for e in entries]


def result_order(given: list[str] | None, names: list[str]) -> list[int]:
    """Where each circuit is in a result: found by its name, or else in the order of sending."""
    if given is None:
        return list(range(len(names)))
    places = {name: place for place, name in enumerate(given)}
    if len(places) == len(given) and places.keys() <= set(names):
        return [places.get(name, len(given)) for name in names]
    if len(given) != len(names):
        raise ValueError(f"it holds {len(given)} circuits, not {len(names)}")
    if any(re.fullmatch(r"pec-(\w+-)?\d+-\d+", name) for name in places.keys() - set(names)):
        raise ValueError("it belongs to other circuits")
    return list(range(len(names)))


def counts_in(result: Any, place: int) -> Mapping[Any, Any]:
    """The counts as the provider gave them. Qiskit's `get_counts` would cut off surplus bits."""
    if getattr(result.get_counts, "__func__", None) is Result.get_counts:
        counts = result.data(place).get("counts")
        if counts is not None and result.results[place].success:
            return counts
        raise ValueError(f"a circuit has no counts ({getattr(result, 'status', None) or 'failed'})")
    return result.get_counts(place)


@lru_cache(2**14, typed=True)
def _as_bits(key: Any, width: int) -> Any:
    """Qiskit's hexadecimal key as bits, and any other as it is."""
    if isinstance(key, str) and re.fullmatch("0x[0-9a-f]+", key):
        return format(int(key, 16), f"0{width}b")
    return key


def read_counts(counts: Mapping[Any, Any], circuit: QuantumCircuit) -> Histogram:
    """The outcomes of the circuit's first register. Raises ValueError for another layout.

    A key is a number, hexadecimal, or bits with or without spaces between the registers.
    """
    sizes = [register.size for register in reversed(circuit.cregs)]
    total, width = circuit.num_clbits, sizes[-1]
    if total == width:
        usual = {_as_bits(key, width): count for key, count in counts.items()}
        if len(usual) == len(counts) and (found := Histogram.from_plain(usual, width)) is not None:
            return found
    # Qiskit drops all leading zeros where a result does not say how many bits it has.
    unpadded = not any(str(key)[:2] in ("00", "01", "0 ") for key in counts)
    readable: dict[str, Any] = {}
    for key, count in counts.items():
        text = str(key).strip()
        if isinstance(key, Integral):
            value = int(key)
        elif _NUMBER.fullmatch(text):
            value = int(text, 0)
        elif re.fullmatch("[01 ]+", text) and (
            (groups := [len(group) for group in text.split()]) in (sizes, [total], [1] * total)
            or (unpadded and groups == [len(text)])
        ):
            value = int(text.replace(" ", ""), 2)
        else:
            value = -1
        if not 0 <= value < 2**total:
            layout = " + ".join(map(str, sizes))
            raise ValueError(f"the outcome '{text:.60}' does not fit registers of {layout} bits")
        # Two spellings may name one outcome. A prefix keeps them apart until they are added up.
        if count != 0:
            outcome = format(value % 2**width, f"0{width}b")
            readable[f"{len(readable):b} {outcome}" if outcome in readable else outcome] = count
    if not readable:
        raise ValueError("a circuit has no counts")
    return Histogram.from_counts(readable, width)

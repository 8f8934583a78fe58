"""What a fit asks of an engine. Operators are given on the qubits of the engine's window."""

import copy
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import PauliSum


class Window(NamedTuple):
    """The part of a circuit around an observable: its light cone, or a piece of that.

    Attributes:
        qubits: the circuit's number for each of the window's qubits.
        blocks: the blocks, on the window's own numbers.
        exact: whether nothing that could matter was cut away.
        edges: for the place of each block that was cut, the part of its ideal matrix that keeps
            an operator inside.
        key: equal for windows that differ only in where they lie.
    """

    qubits: tuple[int, ...]
    blocks: list[Block]
    exact: bool
    edges: dict[int, np.ndarray]
    key: str


class Strings(Protocol):
    """A list of distinct Pauli strings, on which operators are vectors of coefficients."""

    def letters(self, rows: np.ndarray) -> np.ndarray:
        """The letters of the chosen strings."""

    def means(self, state: np.ndarray) -> np.ndarray:
        """Each string's product of `state[qubit, letter]`: its mean in a product state."""

    def factored_means(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices with a row for each state, whose Kronecker product is its `means`."""


class Images(NamedTuple):
    """Operators carried back to the start of the circuit, on one list of strings.

    Attributes:
        ideal: C†O, for the observable O and the ideal circuit C.
        noisy: C̃†M for the noisy circuit C̃, with a row for each measured operator M.
    """

    strings: Strings
    ideal: np.ndarray
    noisy: np.ndarray


class Leak(NamedTuple):
    """The `share` of ‖C†O‖² that an engine loses, and the share of that which noise destroys."""

    share: float = 0.0
    destroyed: float = 0.0


class Unseen(NamedTuple):
    """What was lost of C†O and of each image on the way, relative to ‖O‖².

    Attributes:
        share: the squared norm that was lost of C†O.
        variance: the mean square by which that would have moved the ideal value.
        overlaps: in the same measure, its product with what each image lost at the same moment.
        norms: and the mean square of what each image lost.
        ahead: the share of the circuit's errors that the lost strings had not met yet.
    """

    share: float
    variance: float
    overlaps: np.ndarray
    norms: np.ndarray
    ahead: float


class Engine(Protocol):
    """Carries operators through one window."""

    window: Window
    #: Whether all calls use the same strings, so that their images can be put side by side.
    fixed_strings: bool

    @property
    def key(self) -> Hashable:
        """Equal for engines that give equal answers, so that only one need be asked."""

    @property
    def room(self) -> int:
        """How many measured operators are affordable at once."""

    @property
    def size(self) -> int:
        """The most coefficients that one operator has."""

    def backpropagate(self, wanted: PauliSum, measured: Sequence[PauliSum]) -> Images:
        """`wanted` through the ideal circuit, and each of `measured` through the noisy one."""

    def backpropagate_strings(self, wanted: PauliSum, letters: np.ndarray) -> Images:
        """The same, with each row of `letters` as a measured operator."""

    def propagate(self, strings: Strings, values: np.ndarray) -> tuple[Strings, np.ndarray]:
        """The transpose: an operator at the start, carried to the end of the noisy circuit."""

    def leak(self, wanted: PauliSum) -> Leak:
        """What `backpropagate` misses of `wanted`."""

    def compare(
        self, wanted: PauliSum, measured: Sequence[tuple[Window, PauliSum]]
    ) -> tuple[Images, Unseen]:
        """`backpropagate`, with each operator in its own noisy version of the window."""


Answer = TypeVar("Answer")
#: Tasks run side by side if they hold no more coefficients than this, which take 64 MiB.
_SMALL_TASK = 2**24


def ask_once(
    question: Callable[..., Answer],
    tasks: Sequence[tuple],
    keys: Sequence[Hashable],
    stage: str,
    *,
    numbers: float = math.inf,
) -> list[Answer]:
    """`question(*task)` for each task. Along a uniform chain most keys are equal, and share one.

    Args:
        numbers: about the most coefficients that a task holds at once.
    """
    distinct = dict(zip(keys, tasks, strict=True))
    found = run_tasks(_Asker(question), [*distinct.values()], stage, small=numbers <= _SMALL_TASK)
    with one_blas_thread():  # Once for all tasks, since setting the limit takes a millisecond.
        answers = dict(zip(distinct, found, strict=True))
    return [answers[key] for key in keys]


class _Asker(threading.local):
    """Asks copies of a task's engines, so that the propagators of a hundred windows are not kept.

    A thread keeps its copies for its next task, which is often about the same window.
    """

    def __init__(self, question: Callable[..., Any]) -> None:
        self._question, self._engines = question, dict[Hashable, Engine]()

    def __reduce__(self) -> tuple[type, tuple]:
        return _Asker, (self._question,)

    def __call__(self, task: tuple) -> Any:
        names = [(x.key, x.window.qubits) if hasattr(x, "window") else None for x in task]
        pairs = list(zip(names, task, strict=True))
        self._engines = {n: self._engines.get(n) or copy.copy(x) for n, x in pairs if n}
        return self._question(*(self._engines.get(name, x) for name, x in pairs))

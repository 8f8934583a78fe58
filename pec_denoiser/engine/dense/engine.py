"""The engine for windows so narrow that all 4^n coefficients can be held."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.engine.protocol import Images, Leak, Strings, Unseen, Window
from pec_denoiser.operators.blocks import ideal_channels, noisy_channels
from pec_denoiser.operators.channels import Channel, adjoint
from pec_denoiser.operators.paulis import (
    PauliSum,
    dot,
    indices_of,
    letters_of,
    product_vector,
    product_vectors,
)

#: No dense window is wider: one operator on it takes 64 MiB.
WIDEST = 12
#: Operators are kept in single precision, whose error of 1e-7 is far below any shot noise.
REAL = np.float32
#: A regression on more strings than this, or on more than 512 MiB of images, takes minutes.
MOST_STRINGS, _MOST_NUMBERS = 1024, 2**27
#: Strings × coefficients × gates that a regression may spend: ten seconds or more at the rate of
#: the benchmark `engine`. On 8 qubits that binds from 1,024 blocks on, and leaves some strings.
_MOST_UPDATES, _LEAST_ROOM = 2**36, 16
#: A product state is kept as two factors, one on so many qubits: half of the widest window.
_LOW_QUBITS = WIDEST // 2
#: Operators that the prediction of a bias holds at once, and that a regression holds beside its
#: images and their latest batch. A fit on 12 qubits peaked at 28 in all, where this gives 36.
_HELD_BY_BIAS, _HELD_BY_FIT, _BATCH = 10, 20, 256
#: The coefficients of strings' images that are kept for the next observable. They take 64 MiB, and
#: are all that there are on 6 qubits.
_KEPT_NUMBERS = 2**24


def _room(width: int) -> int:
    return int(min(MOST_STRINGS, _MOST_NUMBERS // 4**width, 4**width - 1))


def dense_bytes(width: int, *, fitting: bool) -> int:
    """The most memory that a fit, or else the prediction of a bias, takes on a dense window."""
    room = _room(width)
    operators = room + min(room, _BATCH) + _HELD_BY_FIT if fitting else _HELD_BY_BIAS
    return int((operators * 4**width + fitting * min(16**width, _KEPT_NUMBERS)) * REAL().itemsize)


class AllStrings(NamedTuple):
    """Every Pauli string on `width` qubits, with qubit 0 as the lowest base-4 digit."""

    width: int

    def letters(self, rows: np.ndarray) -> np.ndarray:
        return letters_of(rows, self.width)

    def means(self, state: np.ndarray) -> np.ndarray:
        return product_vector(list(state), REAL)

    def factored_means(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        high, low = states[:, _LOW_QUBITS:], states[:, :_LOW_QUBITS]
        return product_vectors(high, REAL), product_vectors(low, REAL)


class DenseEngine:
    """Exact within its window."""

    fixed_strings = True

    def __init__(self, window: Window) -> None:
        self.window, self.width = window, len(window.qubits)
        self._target: tuple[Hashable, np.ndarray] = None, np.zeros(0)
        self._images: dict[int, np.ndarray] = {}

    def __reduce__(self) -> tuple[type, tuple[Window]]:
        return DenseEngine, (self.window,)

    @property
    def key(self) -> Hashable:
        return self.window.key

    @property
    def room(self) -> int:
        affordable = _MOST_UPDATES // (self.size * max(len(self.window.blocks), 1))
        return min(_room(self.width), max(affordable, _LEAST_ROOM))

    @property
    def size(self) -> int:
        return int(4**self.width)

    @cached_property
    def backward(self) -> Propagator:
        return self._backward(noisy_channels(self.window.blocks))

    @cached_property
    def forward(self) -> Propagator:
        return Propagator(noisy_channels(self.window.blocks), self.width, REAL)

    @cached_property
    def _ideal_backward(self) -> Propagator:
        return self._backward(ideal_channels(self.window.blocks))

    def _backward(self, channels: list[Channel]) -> Propagator:
        return Propagator(adjoint(channels), self.width, REAL)

    def _zeros(self, count: int) -> np.ndarray:
        what = f"A fit on a window of {self.width} qubits"
        require_memory(12 * count * self.size, what, "Lower `window`")
        return np.zeros((count, self.size), REAL)

    def _vectors(self, operators: Sequence[PauliSum]) -> np.ndarray:
        vectors = self._zeros(len(operators))
        for vector, operator in zip(vectors, operators, strict=True):
            vector[indices_of(operator.letters)] = operator.coefficients
            vector[0] = operator.constant
        return vectors

    def backpropagate(self, wanted: PauliSum, measured: Sequence[PauliSum]) -> Images:
        if self._target[0] != (key := (wanted.key, wanted.constant)):
            vector = self._vectors([wanted])[0]
            self._target = key, self._ideal_backward.apply(vector, overwrite=True)
        noisy = self._vectors(measured)
        noisy = self.backward.apply(noisy, overwrite=True) if measured else noisy
        return Images(AllStrings(self.width), self._target[1], noisy)

    def backpropagate_strings(self, wanted: PauliSum, letters: np.ndarray) -> Images:
        """Observables on one window want many of the same strings, which are carried back once."""
        indices, known = indices_of(letters).tolist(), self._images
        missing = [index for index in indices if index not in known]
        noisy = self._zeros(len(missing))
        noisy[np.arange(len(missing)), missing] = 1
        noisy = self.backward.apply(noisy, overwrite=True) if missing else noisy
        fresh = dict(zip(missing, noisy, strict=True))
        if len(missing) < len(indices):
            noisy = np.array([fresh[k] if k in fresh else known[k] for k in indices])
        if (len(known) + len(fresh)) * self.size <= _KEPT_NUMBERS:
            known |= fresh
        return self.backpropagate(wanted, [])._replace(noisy=noisy)

    def propagate(self, strings: Strings, values: np.ndarray) -> tuple[Strings, np.ndarray]:
        return strings, self.forward.apply(values)

    def leak(self, wanted: PauliSum) -> Leak:
        """What crosses the window's edge is taken to be damped like what stays inside."""
        blocks, edges = self.window.blocks, self.window.edges
        if not edges:
            return Leak()
        inside = [Channel(b.qubits, edges.get(k, b.ideal)) for k, b in enumerate(blocks)]
        kept = self._backward(inside).apply(self._vectors([wanted])[0], overwrite=True)
        _, ideal, noisy = self.backpropagate(wanted, [wanted])
        square = wanted.norm**2
        return Leak(max(1 - dot(kept, kept) / square, 0.0), 1 - dot(noisy[0], ideal) / square)

    def compare(
        self, wanted: PauliSum, measured: Sequence[tuple[Window, PauliSum]]
    ) -> tuple[Images, Unseen]:
        """For windows that leak next to nothing."""
        strings, ideal, _ = self.backpropagate(wanted, [])
        rows = [
            DenseEngine(window).backward.apply(self._vectors([operator])[0])
            for window, operator in measured
        ]
        nothing = np.zeros(len(rows))
        return Images(strings, ideal, np.array(rows)), Unseen(0.0, 0.0, nothing, nothing, 0.0)

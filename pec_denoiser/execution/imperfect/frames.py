"""Shots of wide Clifford circuits, with every noise channel replaced by its Pauli twirl.

Nothing else can rehearse a calibration on a hundred qubits.

One noiseless shot comes from a stabiliser tableau. Each noisy shot differs from it by a Pauli
string, its frame, and the frames of 64 shots share a machine word. The letters I, X, Y, Z are
0 to 3, so that their product is their XOR, up to a phase.
"""

from __future__ import annotations

import math

import numpy as np

from pec_denoiser._util.jit import compiled
from pec_denoiser.errors import InputError
from pec_denoiser.execution.imperfect.hidden_noise import SIGNS, HiddenNoise
from pec_denoiser.execution.imperfect.timeline import EventTable, Timeline

_GATE, _NOISE, _MEASURE, _RESET = range(4)
_KINDS = {"gate": _GATE, "measure": _MEASURE, "reset": _RESET}
#: The power of i in the product of two letters.
_PHASES = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]], np.uint8)
#: How far from a Clifford gate a gate may be by rounding, in radians.
_ROUNDING = 1e-8
#: The most qubits whose density matrix is simulated. Each one more takes four times as long.
DENSE_QUBITS = 10


def too_wide(width: int, fault: str) -> InputError:
    """The refusal of a circuit that neither of the device's simulators can run."""
    return InputError(
        f"The circuit uses {width} qubits and {fault}. An imperfect device simulates any circuit "
        f"on up to {DENSE_QUBITS} qubits, and only Clifford circuits without conditions on more. "
        "Rehearse on fewer qubits, or round the angles to multiples of π/2."
    )


def is_clifford(matrix: np.ndarray) -> bool:
    """Whether a gate's transfer matrix takes each Pauli to a single one."""
    return bool(np.abs(matrix - matrix.round()).max() <= _ROUNDING)


class FrameSampler:
    """Sampling of one circuit structure."""

    def __init__(self, timeline: Timeline, noise: HiddenNoise) -> None:
        self._noise, self._width = noise, len(timeline.qubits)
        if any(event.kind in ("if", "feedback") for event in timeline.events):
            raise too_wide(self._width, "has an if_test")
        self._table = EventTable([*timeline.events, *timeline.final], timeline.qubits)
        self._measurements = [e for e in timeline.events if e.kind == "measure"], timeline.final
        entries = self._table.entries
        self._kinds = np.array([_KINDS.get(entry.kind, _NOISE) for entry in entries])
        # For each gate and Pauli: the Pauli that it becomes, plus 16 if its sign changes.
        self._images = np.zeros((len(entries), 16), np.uint8)
        for place in np.flatnonzero(self._kinds == _GATE):
            matrix = noise.matrix(entries[place], 1.0)
            if not is_clifford(matrix):
                name = entries[place].details[0]
                raise too_wide(self._width, f"its '{name}' is not a Clifford gate")
            self._images[place, : len(matrix)] = abs(matrix).argmax(0) + 16 * (matrix.sum(0) < 0)
        self._growth, self._cumulative = math.nan, np.zeros((len(entries), 16))

    def check(self, angles: np.ndarray) -> None:
        """Refuse angles that do not give Clifford gates."""
        off = np.abs(np.sin(2 * angles)) > 2 * _ROUNDING
        if off.any():
            raise too_wide(
                self._width, f"its rotation by {angles[off][0]:.6g} is not a Clifford gate"
            )

    def sample(
        self, angles: np.ndarray, growth: float, rng: np.random.Generator, bits: np.ndarray
    ) -> None:
        """Fill `bits`, a row for each shot. The final outcomes are without readout errors."""
        if growth != self._growth:
            self._growth = growth
            for place in np.flatnonzero(self._kinds == _NOISE):
                fidelities = np.diag(self._noise.matrix(self._table.entries[place], growth))
                rates, size = np.zeros(16), len(fidelities)
                rates[1:size] = (SIGNS[size] @ fidelities)[1:].clip(0) / size
                self._cumulative[place] = rates.cumsum()
        turns = np.rint(angles / (math.pi / 2)).astype(np.int64) % 4
        program = (self._table.rows, self._kinds, self._images, turns, self._width)
        shots, (middle, final) = len(bits), self._measurements
        collapses = self._width + np.count_nonzero(self._kinds[self._table.rows[:, 0]] >= _MEASURE)
        coins = rng.integers(2**64, size=(collapses, -(-shots // 64)), dtype=np.uint64)
        words = _frames(*program, self._cumulative, coins, shots, rng).astype("<u8", copy=False)
        flips = np.unpackbits(words.view(np.uint8), axis=1, count=shots, bitorder="little")
        outcomes = flips ^ _reference(*program)[:, None]
        for event, true in zip(middle, outcomes, strict=False):
            chances = self._noise.misreading(event.qubits[0], event.details[0], growth)
            bits[:, event.slot] = true ^ (rng.random(shots) < chances[true])
        bits[:, [event.slot for event in final]] = outcomes[len(middle) :].T


@compiled
def _collapse(letters: np.ndarray, signs: np.ndarray, qubit: int) -> int:
    """Measure Z on a tableau whose columns are n destabilisers and then n stabilisers, as in
    Aaronson and Gottesman's algorithm. A random outcome is taken to be 0."""
    width = len(letters)
    hit = np.flatnonzero((letters[qubit] == 1) | (letters[qubit] == 2))
    pivot = hit[-1]
    if pivot < width:
        # Z is the product of the stabilisers whose destabilisers anticommute with it.
        phase = 0
        for column in hit:
            phase += 2 * signs[column + width]
        for q in range(width):
            letter = 0
            for column in hit:
                phase += _PHASES[letter, letters[q, column + width]]
                letter ^= letters[q, column + width]
        return phase >> 1 & 1
    phases = np.zeros(2 * width, np.int64)
    for q in range(width):
        letter = letters[q, pivot]
        if letter:
            for column in hit:
                phases[column] += _PHASES[letters[q, column], letter]
                letters[q, column] ^= letter
        letters[q, pivot - width] = letter
    sign = signs[pivot]
    for column in hit:
        signs[column] ^= sign ^ (phases[column] >> 1 & 1)
    letters[qubit, pivot] = 3
    return 0


@compiled
def _reference(
    rows: np.ndarray, kinds: np.ndarray, images: np.ndarray, turns: np.ndarray, width: int
) -> np.ndarray:
    """The outcome of each measurement in one possible shot without noise."""
    letters, signs = np.zeros((width, 2 * width), np.uint8), np.zeros(2 * width, np.uint8)
    for q in range(width):
        letters[q, q], letters[q, width + q] = 1, 3
    outcomes, count = np.zeros(len(rows), np.uint8), 0
    for row in range(len(rows)):
        entry, low, high, slot = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        if kinds[entry] == _GATE:
            entry += turns[slot] if slot >= 0 else 0
            for column in range(2 * width):
                second = letters[high, column] if high >= 0 else 0
                image = images[entry, letters[low, column] + 4 * second]
                letters[low, column] = image & 3
                signs[column] ^= image >> 4
                if high >= 0:
                    letters[high, column] = image >> 2 & 3
        elif kinds[entry] == _MEASURE:
            outcomes[count] = _collapse(letters, signs, low)
            count += 1
        elif kinds[entry] == _RESET and _collapse(letters, signs, low):
            for column in range(2 * width):
                signs[column] ^= letters[low, column] >> 1  # An X negates Y and Z.
    return outcomes[:count]


@compiled
def _frames(
    rows: np.ndarray,
    kinds: np.ndarray,
    images: np.ndarray,
    turns: np.ndarray,
    width: int,
    cumulative: np.ndarray,
    coins: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each measurement, packed bits that tell which shots differ from the reference.

    Rows 2q and 2q + 1 of the frame are the two bits of qubit q's letter. Wherever a qubit is in
    an eigenstate of Z it gets a Z at random, from `coins`, which makes random outcomes random.
    """
    words = coins.shape[1]
    frame, flips = np.zeros((2 * width, words), np.uint64), np.zeros_like(coins)
    for q in range(2 * width):
        for word in range(words):
            frame[q, word] = coins[q // 2, word]
    planes, old = np.zeros(4, np.int64), np.zeros(4, np.uint64)
    tossed, count, wait = width, 0, rng.standard_exponential()
    for row in range(len(rows)):
        entry, low, high, slot = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        planes[0], planes[1], planes[2], planes[3] = 2 * low, 2 * low + 1, 2 * high, 2 * high + 1
        size = 2 if high < 0 else 4
        if kinds[entry] == _GATE:
            entry += turns[slot] if slot >= 0 else 0
            for word in range(words):
                for i in range(size):
                    old[i], frame[planes[i], word] = frame[planes[i], word], 0
                for i in range(size):
                    for j in range(size):
                        if images[entry, 1 << i] >> j & 1:
                            frame[planes[j], word] ^= old[i]
        elif kinds[entry] == _NOISE:
            # Jump from error to error: one comes whenever Σ −ln(1 − p) reaches an exponential wait.
            chance, shot = cumulative[entry, 15], 0
            hazard = -math.log1p(-min(chance, 1 - 1e-15))
            while wait < (shots - shot) * hazard:
                shot = min(shot + int(wait / hazard), shots - 1)
                pauli, drawn = 1, rng.random() * chance
                while cumulative[entry, pauli] < drawn:
                    pauli += 1
                for j in range(size):
                    frame[planes[j], shot >> 6] ^= np.uint64(pauli >> j & 1) << np.uint64(shot & 63)
                shot, wait = shot + 1, rng.standard_exponential()
            wait -= (shots - shot) * hazard
        else:
            for word in range(words):
                flipped = np.uint64(0)
                if kinds[entry] == _MEASURE:
                    flipped = flips[count, word] = frame[2 * low, word] ^ frame[2 * low + 1, word]
                frame[2 * low, word] = coins[tossed, word] ^ flipped
                frame[2 * low + 1, word] = coins[tossed, word]
            tossed, count = tossed + 1, count + (kinds[entry] == _MEASURE)
    return flips[:count]

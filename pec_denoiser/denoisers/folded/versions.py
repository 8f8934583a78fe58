"""A circuit at any gain of its noise, and the decays of operators that are followed through it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.denoisers.folded.decay import Decay, Followed, follow, sizes_of
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.protocol import Leak, ask_once
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import PauliSum, overlap


class Versions:
    """A circuit at any gain.

    Args:
        blocks: gives its channels at a gain, the readout's included.
        strings: the cap of the sparse engine, if the user gives one.
        start: the user's input, for the stated bias alone.
    """

    def __init__(
        self,
        blocks: Callable[[float], list[Block]],
        width: int,
        window: int,
        strings: int | None,
        model_error: float,
        start: np.ndarray,
    ) -> None:
        self._start = start
        self._width, self._window, self.model_error = width, window, model_error
        self._first = first = LightCones(blocks(1), width, strings)
        self._at = cache(lambda gain: first if gain == 1 else first.under(blocks(gain), width))

    def alike(self, gains: Sequence[float]) -> bool:
        """Whether amplifying is possible, and keeps the list of blocks, as the engines need."""
        try:
            return len({tuple(b.qubits for b in self._at(g).blocks) for g in (1, *gains)}) == 1
        except InputError:
            return False

    def leak(self, wanted: PauliSum) -> Leak:
        """What the engine of the first fit misses."""
        engine = self._first.engine(wanted, wanted.support, self._window)
        if engine.fixed_strings:
            return self._first.leak(wanted, self._window)
        return engine.leak(wanted.on(engine.window.qubits))

    def follow(
        self,
        parts: Sequence[tuple[PauliSum, list[tuple[int, PauliSum]]]],
        gains: Sequence[float],
    ) -> list[Followed]:
        """Each wanted operator with those that are measured for it, by the index of their gain."""
        state = self._first.wires.state(self._start)
        jobs, keys = [], []
        # A multiple of the wanted operator need not be followed itself.
        factors = [
            np.array([_multiple(o, wanted) for _, o in measured]) for wanted, measured in parts
        ]
        columns = sum(1 + len(gains) + int(np.isnan(each).sum()) for each in factors)
        for (wanted, given), each in zip(parts, factors, strict=True):
            measured = [
                (k, o if np.isnan(f) else wanted) for (k, o), f in zip(given, each, strict=True)
            ]
            support = {
                q for operator in (wanted, *(o for _, o in measured)) for q in operator.support
            }
            engine = self._first.best_engine(wanted, support, self._window, columns)
            qubits = engine.window.qubits
            windows = [self._at(gain).window(support, len(qubits)) for gain in gains]
            local = [(k, replace(operator.on(qubits), constant=0.0)) for k, operator in measured]
            jobs.append(
                (engine, wanted.on(qubits), windows, local, self.model_error, state[list(qubits)])
            )
            terms = (jobs[-1][1].key, *((k, operator.key) for k, operator in local))
            keys.append(
                (engine.key, *(window.key for window in windows), terms, jobs[-1][5].tobytes())
            )
        key = (digest(repr(keys)), self.model_error)
        found = remembered(key, lambda: ask_once(follow, jobs, keys, "Following operators"))
        return [
            one.scaled(np.nan_to_num(each, nan=1)) for one, each in zip(found, factors, strict=True)
        ]


def _multiple(operator: PauliSum, wanted: PauliSum) -> float:
    """The factor by which `operator` differs from `wanted`, or NaN if it differs otherwise."""
    factor = overlap(wanted, operator) / wanted.norm**2
    return (
        factor
        if math.isclose(abs(factor) * wanted.norm, operator.norm, rel_tol=1e-12)
        else math.nan
    )


def decays_of(
    versions: Versions, rows: Sequence[Sequence[Part]], gains: Sequence[float]
) -> dict[int, tuple[Decay, Bias]]:
    """For each observable that was fitted to its decay: that decay, and the bias that is left."""
    chosen = {k: row for k, row in enumerate(rows) if any(p.amplified is not None for p in row)}
    asked = [
        (part.wanted, list(enumerate(part.at_gains(len(gains)))))
        for row in chosen.values()
        for part in row
    ]
    followed, found = iter(versions.follow(asked, gains) if asked else ()), {}
    for index, row in chosen.items():
        wanted = PauliSum.total([part.wanted for part in row], row[0].wanted.width)
        each = [next(followed) for _ in row]
        signals = np.array(
            [f.signal + 1e-9 * part.wanted.norm**2 for f, part in zip(each, row, strict=True)]
        )
        covariance, rates, doubt, spreading, lost = (
            np.average(column, 0, signals)
            for column in zip(*((*f.decay[:4], f.lost) for f in each), strict=True)
        )
        constants = [[operator.constant for operator in p.at_gains(len(gains))] for p in row]
        offsets = np.sum(np.add(constants, [f.offsets for f in each]), axis=0)
        sizes = sizes_of(wanted, signals.sum())
        decay = Decay(covariance, rates, float(doubt), spreading, sizes, offsets)
        own = np.sum([f.own for f in each], axis=0)
        error, signal = np.array([-1.0, *[1] * len(gains)]), math.sqrt(signals.sum())
        share = math.sqrt(max(error @ decay.averaged @ error, 0))
        found[index] = (
            decay,
            Bias(
                typical=share * signal,
                truncation=share * signal * math.sqrt(lost),
                scale_error=float(decay.averaged[0] @ error),
                signal=signal,
                distance=(share * wanted.norm) ** 2,
                unseen=float(lost),
                own=abs(float(error @ own)) * (1 - float(lost)),
                size=abs(float(own[0])),
            ),
        )
    return found

"""From the counts of the calibration circuits to the data that are fitted, and to the drift."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pec_denoiser.calibration.learned import Calibration


class TwirlCounts(NamedTuple):
    """One twirl of a sequence: when it ran, from 0 to 1, and its counts with the flips undone."""

    sequence: int
    time: float
    histogram: tuple[np.ndarray, np.ndarray]


def calibration_from(blank: Calibration, outcomes: Sequence[TwirlCounts]) -> Calibration:
    """`blank`, which has no data yet, with those of `outcomes`."""
    width = blank.prior.model.width
    twirls: list[list[tuple]] = [[] for _ in blank.sequences]
    for index, time, (bits, counts) in outcomes:
        parities = (
            bits.astype(np.float32) @ blank.responses[index].supports.T.astype(np.float32) % 2
        )
        twirls[index].append((time, counts.sum(), 1 - 2 * (counts @ parities) / counts.sum()))
    tables = [[np.array(column, float) for column in zip(*rows, strict=True)] for rows in twirls]
    values = [shots @ means / shots.sum() for _, shots, means in tables]

    # Coherent errors make twirls of one sequence differ by more than their shots do.
    scatter: dict[object, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for sequence, (_, shots, means), value in zip(blank.sequences, tables, values, strict=True):
        seen, expected = shots @ (means - value) ** 2, (len(shots) - 1) * (1 - value**2)
        scatter[sequence.depth, sequence.phase] += seen.sum(), expected.sum()
    excess = {key: max(seen / max(expected, 1e-9), 1) for key, (seen, expected) in scatter.items()}
    effective_shots = [
        float(shots.sum() / max(excess[s.depth, s.phase], s.least_excess(shots.mean())))
        for s, (_, shots, _) in zip(blank.sequences, tables, strict=True)
    ]

    # Regress each twirl's decays, relative to the average ones, on the time at which it ran.
    pulls, variance, weight = [], 0.0, 0.0
    for sequence, (times, shots, means), value in zip(blank.sequences, tables, values, strict=True):
        if sequence.phase is not None:
            continue
        single = np.clip(value[:width], 0.05, 1 - 1e-3)
        levers, times = single * np.log(single), times - shots @ times / shots.sum()
        pulls.append(shots * times * ((means - value)[:, :width] @ (levers / (1 - single**2))))
        # The n twirls of a sequence scatter about their own mean with n − 1 degrees of freedom.
        variance += float(pulls[-1] @ pulls[-1]) * len(shots) / max(len(shots) - 1, 1)
        weight += float(shots @ times**2) * float(np.sum(levers**2 / (1 - single**2)))
    weight = weight or math.inf
    return replace(
        blank,
        shots=int(sum(shots.sum() for _, shots, _ in tables)),
        drift=float(np.concatenate(pulls).sum()) / weight,
        drift_error=math.sqrt(variance) / weight,
        values=values,
        effective_shots=effective_shots,
    )

"""How whole observables decay with the gain of the noise, from the decays of their parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.denoisers.folded.decay import Decay, PartDecay, decay_in_window, sizes_of
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.engine.protocol import ask_once
from pec_denoiser.operators.paulis import PauliSum, overlap


class Regressors(NamedTuple):
    """An operator, and those that are measured for it, each with the index of its gain."""

    wanted: PauliSum
    measured: list[tuple[int, PauliSum]]


def part_decays(
    model: CircuitModel, parts: Sequence[Regressors], gains: Sequence[float]
) -> list[PartDecay]:
    """Carry each part's operators back through the circuit at their gains."""
    light_cones, tasks, keys = model.light_cones, [], []
    state = light_cones.wires.state(model.state)
    # A multiple of the wanted operator need not be carried back itself.
    factors = [np.array([_multiple(o, wanted) for _, o in measured]) for wanted, measured in parts]
    columns = sum(1 + len(gains) + int(np.isnan(each).sum()) for each in factors)
    for (wanted, given), each in zip(parts, factors, strict=True):
        measured = [
            (k, o if np.isnan(f) else wanted) for (k, o), f in zip(given, each, strict=True)
        ]
        support = {q for operator in (wanted, *(o for _, o in measured)) for q in operator.support}
        engine = light_cones.best_engine(wanted, support, model.window, columns)
        qubits = engine.window.qubits
        windows = [model.amplified(gain).window(support, len(qubits)) for gain in gains]
        local = [(k, replace(operator.on(qubits), constant=0.0)) for k, operator in measured]
        target, start = wanted.on(qubits), state[list(qubits)]
        tasks.append((engine, target, windows, local, model.model_error, start))
        terms = (target.key, *((k, operator.key) for k, operator in local))
        keys.append((engine.key, *(window.key for window in windows), terms, start.tobytes()))
    found = remembered(
        (digest(repr(keys)), model.model_error),
        lambda: ask_once(decay_in_window, tasks, keys, "Following operators"),
    )
    return [
        one.scaled(np.nan_to_num(each, nan=1)) for one, each in zip(found, factors, strict=True)
    ]


def _multiple(operator: PauliSum, wanted: PauliSum) -> float:
    """The factor by which `operator` differs from `wanted`, or NaN if it differs otherwise."""
    factor = overlap(wanted, operator) / wanted.norm**2
    parallel = math.isclose(abs(factor) * wanted.norm, operator.norm, rel_tol=1e-12)
    return factor if parallel else math.nan


def decays_of(
    model: CircuitModel, observables: Sequence[Sequence[Part]], gains: Sequence[float]
) -> list[tuple[Bias, Decay]]:
    """For observables that were fitted to their decay: the bias that is left, and that decay."""
    asked = [
        Regressors(part.wanted, list(enumerate(part.at_gains(len(gains)))))
        for parts in observables
        for part in parts
    ]
    found = iter(part_decays(model, asked, gains))
    return [_combined(parts, [next(found) for _ in parts], len(gains)) for parts in observables]


def _combined(parts: Sequence[Part], decays: Sequence[PartDecay], gains: int) -> tuple[Bias, Decay]:
    """One observable decays as the average of its parts, weighted by their signals."""
    wanted = PauliSum.total([part.wanted for part in parts], parts[0].wanted.width)
    signals = np.array(
        [each.signal + 1e-9 * part.wanted.norm**2 for each, part in zip(decays, parts, strict=True)]
    )
    covariance, rates, uncertainty, spreading, lost = (
        np.average(column, 0, signals)
        for column in zip(*((*each.decay[:4], each.lost) for each in decays), strict=True)
    )
    constants = [[operator.constant for operator in part.at_gains(gains)] for part in parts]
    offsets = np.sum(np.add(constants, [each.offsets for each in decays]), axis=0)
    sizes = sizes_of(wanted, signals.sum())
    decay = Decay(covariance, rates, float(uncertainty), spreading, sizes, offsets)

    # The error is Σy − t, over the ensemble and on the user's input.
    error, signal = np.array([-1.0, *[1] * gains]), math.sqrt(signals.sum())
    share = math.sqrt(max(error @ decay.averaged @ error, 0))
    on_input = np.sum([each.on_input for each in decays], axis=0)
    bias = Bias(
        typical=share * signal,
        truncation=share * signal * math.sqrt(lost),
        scale_error=float(decay.averaged[0] @ error),
        signal=signal,
        distance=(share * wanted.norm) ** 2,
        lost=float(lost),
        on_input=float(error @ on_input) * (1 - float(lost)),
        input_value=abs(float(on_input[0])),
    )
    return bias, decay

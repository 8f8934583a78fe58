"""Laying out an experiment, and splitting a number of shots among its circuits."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pec_denoiser.errors import InputError
from pec_denoiser.experiment.patterns import chances_of, colouring, draw, heaviest
from pec_denoiser.experiment.settings import Experiment, Group, Setting, Stratum
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.grouping import Measurements, covers, term_bases
from pec_denoiser.operators.paulis import PauliSum

#: At most this many patterns of a basis get a stratum of their own, which is all for 8 digits. Each
#: must expect this many draws, four times the two that its variance takes.
_ENUMERATED, _DRAWS_A_PATTERN = 256, 8
#: The least and the most of a sampled run's shots for the raw values. The most costs the mitigated
#: ones 2.6% in their error.
_FOR_RAW = (0.01, 0.05)
#: The most distinct random patterns that are held in memory.
MAX_PATTERNS = 2_000_000

#: Coherent errors make twirls differ by about 0.1. This many average that down to the shot noise
#: of a million shots, and are still few enough for any provider's queue.
MOST_TWIRLS = 4000
#: Below this many shots a twirl, their noise exceeds that scatter, and more twirls gain little.
_SHOTS_A_TWIRL = 100
#: Every stratum needs two twirls. With this many on average, most are left to be placed well.
_TWIRLS_A_STRATUM = 6
_NO_DIGITS = np.zeros(0)


def bare_layout(blank: Experiment, measurements: Measurements) -> Experiment:
    """The circuit alone in each basis: all that a folded denoiser, or none, needs."""
    groups = [
        Group(basis, float(share), None, _NO_DIGITS, gain=float(gain))
        for basis, share, gain in zip(*measurements, strict=True)
    ]
    strata = [Stratum(index, 1.0, "", group.share) for index, group in enumerate(groups)]
    return replace(blank, groups=groups, strata=strata)


def sampled_layout(
    blank: Experiment,
    observables: Sequence[PauliSum],
    measured: Sequence[PauliSum],
    measurements: Measurements,
    shots: int,
    *,
    independent: bool,
) -> Experiment:
    """Patterns in each basis, with shots in proportion to their part in the standard error.

    `measured` has the operator that stands for each observable after the wall. A few shots go to
    the circuit without the denoiser, for the raw values.
    """
    plain, (bases, shares, _) = Measurements.plain(*term_bases(observables)), measurements
    bare = bare_layout(blank, plain)
    letters = np.concatenate([o.letters for o in measured])
    (scoring,) = blank.scoring
    cones = (letters > 0) @ scoring.cones
    groups, strata = list(bare.groups), list(bare.strata)
    for basis, share, covered in zip(bases, shares, covers(bases, letters), strict=True):
        colours = colouring(cones[covered], independent=independent)
        chances = chances_of(colours, scoring.etas)
        units = share * shots / (blank.unit if blank.aligned else 1)
        total = 2 ** len(chances)
        if not len(chances) or (
            not independent and total <= min(_ENUMERATED, units / _DRAWS_A_PATTERN)
        ):
            listed = heaviest(chances, total, 0.0)
        else:
            listed = [] if independent else heaviest(chances, _ENUMERATED, _DRAWS_A_PATTERN / units)
        strata += [Stratum(len(groups), mass, pattern) for pattern, mass in listed]
        if len(listed) < total:
            strata.append(Stratum(len(groups), max(1 - sum(m for _, m in listed), 0.0), None))
        groups.append(Group(basis, float(share), colours, chances))
    layout = replace(blank, groups=groups, strata=strata)
    if not strata:
        return layout

    norms = np.array([o.norm or 1 for o in observables])
    weights, spread = Weights(layout, measured, raw=False), np.zeros(len(strata))
    spread[weights.strata] = np.sqrt((weights.variances() / norms**2).sum(axis=1))
    overhead = spread.sum() ** 2 / len(observables)
    for_raw = float(np.clip(1 / (1 + overhead), *_FOR_RAW))
    parts = (1 - for_raw) * spread / spread.sum()
    parts[: len(plain.shares)] = for_raw * plain.shares
    return replace(
        layout, strata=[s._replace(share=float(p)) for s, p in zip(strata, parts, strict=True)]
    )


def device_unit(shots: int) -> int:
    """A shot count that a device's circuits can all be multiples of: about a thousandth."""
    most = max(shots // 1000, 1)
    return next((unit for unit in range(most, most // 2, -1) if shots % unit == 0), most)


def twirl_unit(shots: int, strata: int) -> int:
    """The shots of one twirl: as few as are useful and allowed, and a divisor if one is near."""
    least = max(
        math.ceil(shots / MOST_TWIRLS),
        min(_SHOTS_A_TWIRL, shots // (_TWIRLS_A_STRATUM * max(strata, 1))),
        1,
    )
    return next((unit for unit in range(least, least + least // 4 + 1) if shots % unit == 0), least)


def with_calibration(layout: Experiment, sequences: np.ndarray, probes: np.ndarray) -> Experiment:
    """The layout with a group for each circuit that measures noise, given their shares of shots."""
    blank = Group(np.zeros(layout.width, np.uint8), 0.0, None, _NO_DIGITS)
    groups = [replace(blank, sequence=k) for k in range(len(sequences))]
    groups += [replace(blank, probe=k) for k in range(len(probes))]
    shares = np.append(sequences, probes)
    strata = [s._replace(share=s.share * (1 - float(shares.sum()))) for s in layout.strata]
    strata += [Stratum(k, 1.0, "", s) for k, s in enumerate(shares.tolist(), len(layout.groups))]
    return replace(layout, groups=layout.groups + groups, strata=strata)


def joint_layout(layouts: Sequence[Experiment], shots: Sequence[int]) -> tuple[Experiment, int]:
    """One layout, and its shots, for circuits that were each laid out as if they ran alone.

    Each circuit keeps its shots. A calibration circuit runs once, for the most that any wanted.
    """
    groups, strata = list[Group](), list[Stratum]()
    # For each stratum, the shots by its share, and those that it would have got in whole draws.
    amounts, shared = list[np.ndarray](), dict[int, int]()
    for number, (layout, total) in enumerate(zip(layouts, shots, strict=True)):
        places: dict[int, int] = {}
        for stratum, count in zip(layout.strata, allotment(layout, total), strict=True):
            group, amount = layout.groups[stratum.group], np.array([stratum.share * total, count])
            if group.sequence in shared:
                index = shared[group.sequence]
                amounts[index] = np.maximum(amounts[index], amount)
                continue
            if group.sequence is not None:
                shared[group.sequence] = len(strata)
            if stratum.group not in places:
                places[stratum.group] = len(groups)
                groups.append(replace(group, circuit=number))
            strata.append(stratum._replace(group=places[stratum.group]))
            amounts.append(amount)
    wanted, counts = np.reshape(amounts, (-1, 2)).T
    shares = (wanted / wanted.sum()).tolist()
    joint = replace(
        layouts[0],
        groups=groups,
        strata=[each._replace(share=share) for each, share in zip(strata, shares, strict=True)],
        scoring=[layout.scoring[0] for layout in layouts],
        unit=min((layout.unit for layout in layouts if layout.strata), default=1),
        noisy=any(layout.noisy for layout in layouts),
    )
    return joint, round(counts.sum())


def allotment(experiment: Experiment, shots: int) -> np.ndarray:
    """Each stratum's part of exactly `shots` shots."""
    strata = experiment.strata
    if not strata:
        return np.zeros(0, int)
    drawn = np.array([stratum.pattern is None for stratum in strata])
    sizes = np.where(drawn | experiment.aligned, experiment.unit, 1)
    # Two shots, or two twirls, give a variance. Strata that have some already need no more.
    least = np.where((sizes > 1) & (not experiment.twirled), sizes, 2 * sizes)
    least *= experiment.stratum_shots() == 0
    if least.sum() > shots:
        raise InputError(
            f"{shots:,} shots are too few for the circuits of this denoiser and these observables, "
            f"which need at least {least.sum():,}. Ask for more shots or fewer observables."
        )
    wanted = np.maximum(shots * np.array([stratum.share for stratum in strata]) - least, 0) + 1e-9
    wanted *= (shots - least.sum()) / wanted.sum()
    counts = least + (wanted // sizes).astype(np.int64) * sizes
    left = shots - int(counts.sum())
    for index in np.argsort(-(wanted % sizes) / sizes, kind="stable"):
        if sizes[index] <= left:
            counts[index] += sizes[index]
            left -= sizes[index]
    counts[np.argmax(np.where(drawn, -1, counts))] += left
    return counts


def with_shots(experiment: Experiment, shots: int, seed: int) -> Experiment:
    """The experiment with settings for `shots` further shots after those that it has."""
    rng = np.random.default_rng([seed, 1, len(experiment.settings)])
    settings = []
    counts = allotment(experiment, shots)
    for index in np.flatnonzero(counts).tolist():
        stratum, count = experiment.strata[index], int(counts[index])
        if stratum.pattern is not None:
            settings.append(Setting(index, stratum.pattern, count))
            continue
        chances = experiment.groups[stratum.group].chances
        draws = count // experiment.unit
        if distinct_draws(chances, draws) > MAX_PATTERNS:
            raise InputError(
                f"{draws:,} random draws would give over {MAX_PATTERNS:,} distinct circuits. Raise "
                "shots_per_draw, or use a shallower denoiser or fewer segments."
            )
        listed = [s.pattern for s in experiment.strata if s.group == stratum.group and s.pattern]
        found = draw(chances, draws, listed, rng)
        settings += [Setting(index, pattern, n * experiment.unit) for pattern, n in found.items()]
    if experiment.twirled:
        if shots // experiment.unit > MAX_PATTERNS:
            raise InputError(
                f"{shots // experiment.unit:,} twirls are over the limit of "
                f"{MAX_PATTERNS:,} circuits. Ask for a precision in place of a tolerance, "
                "or raise shots_per_draw."
            )
        settings = [
            setting._replace(shots=size, twirl=int(rng.integers(1, 2**53)))
            for setting in settings
            for size in _units(setting.shots, experiment.unit)
        ]
        # Twirls run in this order: each stratum's at even distances, so that drift hits all alike.
        strata = np.array([setting.stratum for setting in settings], int)
        sizes, ranks = np.bincount(strata), np.lexsort((rng.random(len(strata)), strata))
        places = np.arange(len(strata)) - np.searchsorted(strata, strata)
        times = (places + rng.random(len(sizes))[strata]) / sizes[strata]
        settings = [settings[k] for k in ranks[np.argsort(times)]]
    return replace(experiment, settings=[*experiment.settings, *settings])


def _units(shots: int, unit: int) -> list[int]:
    count = max(shots // unit, 1)
    return [unit] * (count - 1) + [shots - unit * (count - 1)]


def distinct_draws(chances: np.ndarray, draws: int) -> int:
    """About how many different patterns `draws` draws give."""
    # The patterns' probabilities, binned by their logarithm.
    numbers = np.zeros(4000)
    numbers[0] = 1
    for chance in chances:
        steps = (min(round(-20 * np.log(p)), 3999) for p in (chance, 1 - chance))
        numbers = np.sum([np.append(np.zeros(k), numbers[: 4000 - k]) for k in steps], axis=0)
    masses = np.exp(-np.arange(4000) / 20)
    unbinned = max(1 - float(numbers @ masses), 0.0) if len(chances) > 100 else 0.0
    return min(draws, round(float(numbers @ -np.expm1(-draws * masses)) + draws * unbinned))

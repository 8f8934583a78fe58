"""What a run would have given with fewer shots, from random parts of its own counts."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.experiment.settings import Experiment, Setting
from pec_denoiser.result import Result

#: Nine halvings span a factor of 512 in shots, which fills a logarithmic axis.
_HALVINGS = 9
#: Below this a standard error is itself too uncertain to draw.
_FEWEST_SHOTS = 100
#: Each stratum keeps at least two draws. Once halving leaves over this share, that floor is near.
_STALLED = 0.7

Counts = list[tuple[Setting, Histogram]]


def by_shots(estimation: Estimation, counts: Iterable[tuple[int, Histogram]]) -> list[Result]:
    """Results from …, a quarter, half and all of the shots. Each part lies inside the next."""
    estimation, counts = estimation.refitted(counts)
    experiment, rng = estimation.experiment, np.random.default_rng([estimation.seed, 2])
    kept = [(experiment.settings[k], found) for k, found in sorted(counts, key=lambda c: c[0])]
    results: list[Result] = []
    for _ in range(_HALVINGS + 1):
        part = replace(experiment, settings=[setting for setting, _ in kept])
        if results and not _FEWEST_SHOTS <= part.shots <= _STALLED * results[-1].shots:
            break
        histograms = enumerate(histogram for _, histogram in kept)
        results.append(replace(estimation, experiment=part).estimate(histograms))
        kept = _halved(experiment, kept, rng)
    return results[::-1]


def _halved(experiment: Experiment, counts: Counts, rng: np.random.Generator) -> Counts:
    """Half of every stratum. A random draw stays or goes with all of its shots."""
    strata: dict[int, Counts] = defaultdict(list)
    for setting, histogram in counts:
        strata[setting.stratum].append((setting, histogram))
    kept = []
    for index, members in strata.items():
        drawn = experiment.strata[index].pattern is None or experiment.twirled
        unit = experiment.unit if drawn else 1
        draws = np.array([setting.shots // unit for setting, _ in members])
        total = int(draws.sum())
        chosen = _picked(draws, max(total // 2, min(total, 2)), rng)
        for (setting, histogram), number in zip(members, chosen.tolist(), strict=True):
            if number:
                left = _picked(histogram.counts, number * unit, rng)
                part = Histogram(histogram.bits[left > 0], left[left > 0])
                kept.append((setting._replace(shots=number * unit), part))
    return kept


def _picked(counts: np.ndarray, number: int, rng: np.random.Generator) -> np.ndarray:
    """`number` items without replacement; with it, past the size that NumPy can do."""
    if counts.sum() >= 10**9:
        return rng.multinomial(number, counts / counts.sum())
    return rng.multivariate_hypergeometric(counts, number)

"""Plans without the fits that only serve to compare methods, and many runs of one plan."""

from dataclasses import replace
from functools import cache

import numpy as np

from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.experiment.shots import with_shots
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import make_plan
from tests.support import tails_of


def planned(circuit, observables, backend, **options):
    """What `mitigate` would run. Warnings are in the plan, and not raised."""
    return make_plan(Arguments.read(circuit, observables, backend, options))


def repeated(plan, seeds, running=None):
    """The plan's result for each seed, with its own draws and shots. Each circuit is evolved once.

    `running` is another plan, whose circuit and noise give the counts in place of the planned ones.
    """
    layout, denoised = (
        plan.candidate.allocation(plan.shots).layout,
        (running or plan).candidate.denoised,
    )
    circuits = {g: replace(denoised, compiled=denoised.compiled.amplified(g)) for g in plan.gains}
    tails = {gain: tails_of(circuit) for gain, circuit in circuits.items()}
    bits = (np.arange(2**layout.width)[:, None] >> np.arange(layout.width) & 1).astype(np.uint8)

    @cache
    def chances(stratum, pattern):
        group = layout.groups[layout.strata[stratum].group]
        circuit = circuits[group.gain].concrete(group.branches(pattern), group.basis)
        found = np.maximum(tails[group.gain].probabilities(circuit), 0)
        return found / found.sum()

    def result(seed):
        experiment, rng = with_shots(layout, plan.shots, seed), np.random.default_rng(seed)
        counts = (
            rng.multinomial(each.shots, chances(each.stratum, each.pattern))
            for each in experiment.settings
        )
        histograms = (Histogram(bits[found > 0], found[found > 0]) for found in counts)
        return replace(plan.estimation, experiment=experiment).estimate(enumerate(histograms))

    return list(map(result, seeds))

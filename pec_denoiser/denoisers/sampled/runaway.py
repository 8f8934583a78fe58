"""The warning that a stack of denoised blocks compounds an error in scale."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.sampled.conserved import scales

#: A stack has run away once it has multiplied or divided a conserved quantity by this.
_RUNAWAY = 1.25


def runaway(denoised: DenoisedCircuit) -> Iterator[str]:
    """A warning if the circuit repeats a denoised block that does not keep what it should."""
    compiled = denoised.compiled
    prints = [segment.fingerprint for segment in compiled.segments]
    count = len(prints)
    period = next(k for k in range(1, count + 1) if prints == prints[:k] * (count // k))
    repeats = count // period
    if repeats < 2 or not denoised.stages:
        return
    block = replace(compiled, segments=compiled.segments[-period:])
    factors = scales(DenoisedCircuit(block, denoised.stages[-period:]).blocks(), compiled.width)
    logs = np.log(np.maximum(factors, 1e-300))
    if repeats * np.abs(logs).max(initial=0) > np.log(_RUNAWAY):
        worst = logs[np.abs(logs).argmax()]
        yield (
            f"The scale of this stack runs away. Each denoised block multiplies a quantity that "
            f"the ideal one conserves by {np.exp(worst):.3g}, so {repeats} blocks multiply it by "
            f"{np.exp(min(repeats * worst, 700)):.3g}. Stack fewer or, if it was not, fit the "
            'block with conserved="auto".'
        )

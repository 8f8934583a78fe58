"""What the errors of an experiment's values have in common."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import scipy.sparse

from pec_denoiser.correlations import Correlations, SharedRates
from pec_denoiser.estimation.reading import Reading, Value


def correlations_of(
    readings: Sequence[Reading], values: Sequence[Value], scatters: Sequence[Sequence[np.ndarray]]
) -> Correlations:
    """`scatters` has, for each circuit and gain, D of the means of its measured operators."""
    blocks = []
    circuits = groupby(zip(readings, values, strict=True), lambda pair: pair[0].circuit)
    for (_, pairs), at_gains in zip(circuits, scatters, strict=True):
        by_gain = np.transpose([value.slopes for _, value in pairs])
        blocks.append(np.vstack([d * slope for d, slope in zip(at_gains, by_gain, strict=True)]))
    shots = scipy.sparse.block_diag(list(map(scipy.sparse.csc_array, blocks)), "csc")

    # What the data cannot tell of the noise moves one observable in all circuits, but not equally.
    # Half of its square is taken as common to them, which errs by √2 at most either way in a sum.
    names: dict[str, int] = {}
    rows = [names.setdefault(reading.label, len(names)) for reading in readings]
    sizes = [reading.bias.ambiguity / np.sqrt(2) for reading in readings]
    ambiguous = scipy.sparse.csc_array((sizes, (rows, range(len(rows)))))
    signed = scipy.sparse.csc_array(np.transpose([value.signed for value in values]))
    return Correlations(shots, scipy.sparse.vstack([signed, ambiguous], "csc"), _rates(readings))


def _rates(readings: Sequence[Reading]) -> list[SharedRates]:
    """One entry. Only a joint run of version 2 can have several calibrations."""
    users = defaultdict(list)
    for index, reading in enumerate(readings):
        if reading.rates is not None:
            users[id(reading.rates.noise.learned)].append((index, reading.rates))
    found = []
    for members in users.values():
        indices = [index for index, _ in members]
        columns = scipy.sparse.hstack([rates.slopes for _, rates in members])
        places = scipy.sparse.eye_array(len(readings), format="csr")[indices]
        found.append(SharedRates((columns @ places).tocsc(), members[0][1].noise.directions))
    return found

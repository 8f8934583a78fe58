import numpy as np
from pec_denoiser.engine.propagator import Propagator


def expectation(channels, state, paulis, dtype=np.float64):
    vector = np.ones(1)
    for row in state:
        vector = np.kron(row, vector)
    out = Propagator(channels, len(state), dtype).apply(vector)
    return out[np.asarray(paulis, dtype=np.int64) @ 4 ** np.arange(len(state))].astype(float)

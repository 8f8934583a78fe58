import numpy as np
from pec_denoiser.engine import reference
from pec_denoiser.engine.channels import fuse


class Propagator:
    def __init__(self, channels, width, dtype=np.float64):
        self.channels, self.width, self.dtype = fuse(channels), width, np.dtype(dtype)

    def apply(self, vectors, *, overwrite=False):
        return reference.evolve(vectors, self.channels, self.width).astype(self.dtype)


def evolve(vectors, channels, width):
    return Propagator(channels, width, vectors.dtype).apply(vectors)

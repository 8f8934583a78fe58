import numpy as np
from pec_denoiser.engine.reference import evolve


class Chain:
    def __init__(self, bonds, width, dtype=np.float64):
        self.bonds, self.width, self.dtype = list(bonds), width, np.dtype(dtype)

    def forward(self, matrices, vectors):
        self._matrices, self._tape = np.array(matrices), []
        for bond, matrix in zip(self.bonds, matrices, strict=True):
            self._tape.append(vectors)
            vectors = evolve(vectors, [(bond, matrix)], self.width)
        return vectors.astype(self.dtype)

    def backward(self, cotangent):
        n = self.width
        gradients = np.empty((len(self.bonds), 16, 16))
        for k, (a, b) in reversed(list(enumerate(self.bonds))):
            left, right = (
                np.moveaxis(v.reshape((-1,) + (4,) * n), [n - b, n - a], [0, 1]).reshape(16, -1)
                for v in (cotangent, self._tape[k])
            )
            gradients[k] = left @ right.T
            cotangent = evolve(cotangent, [((a, b), self._matrices[k].T)], n)
        return gradients

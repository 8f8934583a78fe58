"""ε and its minimisation through matrix-product operators, for circuits too wide for a vector."""

from pec_denoiser.denoisers.sampled.tensor.objective import TensorFrobenius, distance

__all__ = ["TensorFrobenius", "distance"]

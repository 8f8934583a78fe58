"""Exact properties of ideal, noisy and denoised circuits. No shot is run.

Every function takes a Qiskit circuit and a backend, or None for the ideal circuit, and these
options:

- `denoiser`: a denoiser fitted for the circuit. It acts as the signed sum over all its patterns,
  with its own noise.
- `stack`: how many times the circuit, and its denoiser with it, is applied.

The `x` gates that open a wire prepare the input state. They are not repeated by `stack`, and are
no part of the evolution in correlators, spectra and entropies. Every other gate is.
"""

from pec_denoiser.analysis.correlators import correlator, otoc
from pec_denoiser.analysis.distance import epsilon
from pec_denoiser.analysis.parameters import distributions
from pec_denoiser.analysis.spectra import entropy, spectrum
from pec_denoiser.analysis.states import domain_wall, expectation

__all__ = [
    "correlator",
    "distributions",
    "domain_wall",
    "entropy",
    "epsilon",
    "expectation",
    "otoc",
    "spectrum",
]

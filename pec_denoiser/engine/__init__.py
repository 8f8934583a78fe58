"""Array kernels for real Pauli transfer matrices. Nothing here knows of Qiskit.

A state or observable on n qubits is 4^n reals in the Pauli basis, with digit order I, X, Y, Z
and qubit 0 as the least significant base-4 digit.
"""

from pec_denoiser.engine.chain import Chain
from pec_denoiser.engine.channels import Channel, adjoint, fuse
from pec_denoiser.engine.cones import expectation
from pec_denoiser.engine.memory import require_memory
from pec_denoiser.engine.propagator import Propagator, evolve

__all__ = [
    "Chain",
    "Channel",
    "Propagator",
    "adjoint",
    "evolve",
    "expectation",
    "fuse",
    "require_memory",
]

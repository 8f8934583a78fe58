"""The noise model of arXiv:2302.05457."""

from functools import lru_cache
from numbers import Real

from qiskit_aer.noise import NoiseModel, QuantumError, depolarizing_error

from pec_denoiser.errors import InputError

#: Two-qubit gates that Aer runs under every method; any other is run as a unitary.
_PAIR_GATES = ("cx", "cz", "swap", "rzz", "rxx", "ryy", "cp", "unitary")
_SINGLE_GATES = ("u", "id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "p")


class Depolarizing:
    """The noise model of arXiv:2302.05457, as a backend. Made by `depolarizing`."""

    def __init__(self, p: float) -> None:
        if isinstance(p, bool) or not isinstance(p, Real) or not 0 <= p <= 1:
            raise InputError(f"The depolarizing probability must lie in [0, 1], but it is {p!r}.")
        self.p: float = float(p)

    def __repr__(self) -> str:
        return f"depolarizing({self.p:g})"

    @property
    def noise_model(self) -> NoiseModel:
        """The Aer noise model that is simulated."""
        model = NoiseModel(basis_gates=[*_SINGLE_GATES, *_PAIR_GATES])
        if self.p:
            model.add_all_qubit_quantum_error(_pair_error(self.p), list(_PAIR_GATES))
        return model


@lru_cache(maxsize=16)
def _pair_error(p: float) -> QuantumError:
    # Aer's parameter is the weight of all 16 Paulis, the identity among them.
    return depolarizing_error(16 * p / 15, 2)


def depolarizing(p: float) -> Depolarizing:
    """A backend on Aer in which each two-qubit gate, and nothing else, is noisy.

    The noise is ρ → (1 − p)·ρ + p/15 · Σ PρP over the 15 Pauli errors P. Every two-qubit gate of
    the circuit as written counts once, a general unitary too, and so does either branch of a
    denoiser channel.

    Args:
        p: the probability of an error after a two-qubit gate.

    Returns:
        A backend for `mitigate` and the other functions. Its `noise_model` is Aer's.

    Raises:
        InputError: unless 0 ≤ p ≤ 1.

    Example:
        >>> from pec_denoiser import depolarizing
        >>> "cx" in depolarizing(0.01).noise_model.noise_instructions
        True
    """
    return Depolarizing(p)

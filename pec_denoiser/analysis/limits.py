"""What each quantity needs of the circuit and of the memory. It is checked before any work."""

from collections.abc import Sequence

from qiskit import QuantumCircuit

from pec_denoiser._util.memory import require_memory
from pec_denoiser.circuits.flatten import MAX_GATES, read_steps
from pec_denoiser.circuits.steps import Step
from pec_denoiser.engine.dense.distance import vector_bytes
from pec_denoiser.errors import InputError


def checked_steps(quantity: str, circuit: QuantumCircuit, stack: int) -> list[Step]:
    """The circuit's steps, unless they show without compiling that `quantity` cannot be had."""
    steps = read_steps(circuit)
    if quantity in ("domain-wall", "entropy") and circuit.layout is not None:
        raise InputError("A transpiled circuit has no halves. Pass it untranspiled.")
    if stack * len(steps) > MAX_GATES:
        raise InputError(f"{stack:,} blocks have over {MAX_GATES:,} gates. Stack fewer.")
    require_room(quantity, len({q for step in steps if step.name != "delay" for q in step.qubits}))
    return steps


def require_room(quantity: str, width: int, remedy: str = "Use fewer qubits") -> None:
    """Refuse a width that will not fit. Expectation values need only their light cones."""
    # A spectrum and an entropy take three float64 matrices of 4^n × 4^n.
    vector, matrices = vector_bytes(width), 3 * 8 * 16**width
    needs = {
        "epsilon": (2 * vector, "the distance ε of"),
        "czz": (vector, "a correlator on"),
        "otoc": (2 * vector, "an OTOC on"),
        "entropy": (matrices, "the entropy of"),
        "spectrum": (matrices, "the spectrum of"),
    }
    if quantity in needs:
        size, name = needs[quantity]
        require_memory(size, f"{name} {width} qubits", remedy)


def require_channel(method: str, quantities: Sequence[str], stack: int) -> None:
    if method == "folded" and (stack > 1 or set(quantities) != {"observables"}):
        raise InputError(
            "A folded denoiser changes what is measured and is no channel, so it has only the "
            'expectation values of its observables, without stacking. Use method="sampled".'
        )

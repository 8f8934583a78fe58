"""A backend as one circuit sees it: the qubits in use, numbered from 0."""

from __future__ import annotations

from dataclasses import dataclass, replace

from qiskit.circuit import Instruction

from pec_denoiser.circuits.gates import FIXED_ENTANGLERS, Gates
from pec_denoiser.circuits.timing import Timing
from pec_denoiser.errors import InputError


@dataclass(frozen=True, eq=False)
class Device:
    """The instructions that the qubits in use can run.

    Attributes:
        name: the backend's name.
        qubits: the backend's number for each qubit in use.
        size: how many qubits a submitted circuit has.
        timing: durations, where the backend has them; idle time is then made explicit.
        control_flow: whether `if_test` runs.
        reset: the instruction that resets a qubit mid-circuit, if there is one.
        measure: the instruction that measures a qubit mid-circuit.
        paper_model: whether a denoiser's measuring branch runs an idle two-qubit gate as well.
        remote: whether circuits go to a device rather than to a simulator here.
        calibrated: the date of the published calibration data, if any.
    """

    name: str
    qubits: tuple[int, ...]
    size: int
    gates: Gates
    timing: Timing | None
    control_flow: bool
    reset: Instruction | None
    measure: Instruction
    paper_model: bool
    remote: bool
    calibrated: str | None

    @property
    def width(self) -> int:
        return len(self.qubits)

    def clifford(self) -> Device:
        """The same with CZ, ECR or CX as its only two-qubit gate, so that layers can be twirled."""
        gates = self.gates
        usable = (name for name in (gates.fixed, "cz", "cx") if name in FIXED_ENTANGLERS)
        fixed = next((name for name in usable if name in gates.native), None)
        if fixed is None:
            raise InputError(
                f"{self.name} has no CZ, ECR or CX gate, so its noise cannot be learned."
            )
        native = gates.native - {"rzz", "rxx", "ryy", "rzx", "cp", "swap", "unitary"}
        return replace(self, gates=replace(gates, native=native, fixed=fixed, variable=None))

"""A backend as one circuit sees it: the qubits in use, numbered from 0."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from qiskit.circuit import Instruction, QuantumCircuit

from pec_denoiser.circuits.entanglers import STANDARD, as_cx
from pec_denoiser.circuits.gates import FIXED_ENTANGLERS, Gates
from pec_denoiser.circuits.steps import Step, to_circuit
from pec_denoiser.circuits.timing import Timing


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
        local_walls: whether a denoiser must do without two-qubit gates, so that it can be
            calibrated qubit by qubit.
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
    local_walls: bool = False

    @property
    def width(self) -> int:
        return len(self.qubits)

    def circuit(self, steps: Iterable[Step], *, physical: bool) -> QuantumCircuit:
        """`steps` and the final measurements: on the backend's qubits, or on those in use alone."""
        if physical:
            return to_circuit(steps, self.qubits, self.size, measure=True)
        return to_circuit(steps, range(self.width), self.width, measure=True)

    def why_not_twirled(self, *, fractional: bool) -> str | None:
        """Why circuits cannot be twirled in RZZ gates, or in Clifford gates. None if they can."""
        if fractional and self.gates.variable != "rzz":
            return (
                f"{self.name} has no fractional `rzz` on all couplers in use. Leave `twirled_gate` "
                "out, or at IBM ask Qiskit for use_fractional_gates=True."
            )
        if not fractional and self._like_cz is None and self.width > 1:
            return (
                f"{self.name} has no CZ, ECR or CX gate, nor any that equals one up to one-qubit "
                "gates, so its noise cannot be learned."
            )
        return None

    def for_twirls(self, *, fractional: bool) -> Device:
        """The same with pulses of fixed angle and one two-qubit gate: RZZ, or a CZ in disguise."""
        pairs = {name for name, gate in STANDARD.items() if gate.num_qubits == 2}
        gates = replace(
            self.gates, native=self.gates.native - pairs - {"unitary"}, fixed_pulses=True
        )
        if fractional:
            return replace(self, gates=replace(gates, fixed=None, spare=()))
        native = gates.native | self.gates.native.intersection(FIXED_ENTANGLERS)
        return replace(
            self, gates=replace(gates, native=native, fixed=self._like_cz, variable=None)
        )

    @property
    def _like_cz(self) -> str | None:
        """The two-qubit gate that equals a CZ up to one-qubit gates."""
        names = (self.gates.fixed, "cz", "cx", self.gates.variable)
        recipes = {name: as_cx(name) for name in names if name and name in self.gates.native}
        return next((name for name, r in recipes.items() if r and len(r.layers) == 2), None)

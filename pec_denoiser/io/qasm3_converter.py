"""Qiskit's converter from OpenQASM 3, with other tools' gates and with angles in their order."""

import dataclasses
from typing import Any

from openqasm3 import ast
from qiskit.circuit import Clbit, Gate
from qiskit_qasm3_import import types
from qiskit_qasm3_import.converter import ConvertVisitor
from qiskit_qasm3_import.data import Scope, Symbol

from pec_denoiser.io.qasm_dialects import Known


class Converter(ConvertVisitor):
    """`gates` are those that a program may use without defining them."""

    def __init__(self, gates: dict[str, Known]) -> None:
        super().__init__()
        self.gates = gates

    def visit_QuantumGate(self, node: ast.QuantumGate, context: Any) -> Any:
        name = node.name.name
        if name in self.gates and name not in context.symbol_table:
            make, angles, qubits = self.gates[name]

            def checked(*values: Any) -> Gate:
                if len(values) != angles:
                    raise ValueError(f"'{name}' takes {angles} angles, not {len(values)}")
                return make(*values)

            kind = types.Gate(angles, qubits)
            context.symbol_table.insert(Symbol(name, checked, kind, Scope.GLOBAL, node))
        return super().visit_QuantumGate(node, context)

    def visit_QuantumGateDefinition(self, node: ast.QuantumGateDefinition, context: Any) -> Any:
        context = super().visit_QuantumGateDefinition(node, context)
        # The converter binds angles in alphabetical order, which swaps those of g(theta, phi).
        builder = context.symbol_table.get(node.name.name, node).data
        by_name = {angle.name: angle for angle in builder._order}
        builder._order = tuple(by_name[argument.name] for argument in node.arguments)
        return context

    def visit_QuantumPhase(self, node: ast.QuantumPhase, context: Any) -> Any:
        """A global phase may name qubits. Only controls matter."""
        if not any("ctrl" in item.modifier.name for item in node.modifiers):
            node = dataclasses.replace(node, qubits=[])
        return super().visit_QuantumPhase(node, context)

    def visit_QuantumMeasurementStatement(
        self, node: ast.QuantumMeasurementStatement, context: Any
    ) -> Any:
        """A measurement need not keep its outcome."""
        if node.target is not None:
            return super().visit_QuantumMeasurementStatement(node, context)
        measurement: Any = node.measure
        bit = Clbit()
        context.circuit.add_bits([bit])
        context.circuit.measure(self._resolve_qarg(measurement.qubit, context), bit)
        return context

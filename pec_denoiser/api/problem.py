"""What a user asked for, checked and compiled."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.api.options import Options
from pec_denoiser.denoiser.table import table_of
from pec_denoiser.errors import InputError
from pec_denoiser.fitting.regions import Lattice
from pec_denoiser.model.compiled import Compiled, compile_circuit
from pec_denoiser.model.device import Backend
from pec_denoiser.model.observables import Observable, read_observables
from pec_denoiser.model.paulis import PauliSum
from pec_denoiser.model.source import read_steps
from pec_denoiser.model.steps import is_pair_gate

#: Windows have this many qubits, unless a slightly wider one holds a whole light cone cheaply.
_WINDOW = 8
_AFFORDABLE_WORK = 1e9


@dataclass(frozen=True, eq=False)
class Problem:
    """A compiled circuit, observables on its qubits, and the options."""

    compiled: Compiled
    observables: list[Observable]
    options: Options

    @property
    def labels(self) -> list[str]:
        return [observable.label for observable in self.observables]

    @property
    def operators(self) -> list[PauliSum]:
        return [observable.operator for observable in self.observables]

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.compiled.blocks())

    @cached_property
    def cone_widths(self) -> list[int]:
        return [len(self.lattice.cone(operator.support)) for operator in self.operators]

    @cached_property
    def window(self) -> int:
        """How many qubits a fit looks at around an observable."""
        if self.options.window is not None:
            return self.options.window
        widest = max(self.cone_widths, default=0)
        work = len(self.observables) * len(self.compiled.blocks()) * 4.0 ** min(widest, 20)
        return widest if _WINDOW < widest <= _WINDOW + 2 and work <= _AFFORDABLE_WORK else _WINDOW

    @cached_property
    def digest(self) -> str:
        """Equal for problems with the same fit: the input state is not in it."""
        compiled = self.compiled
        digest = hashlib.sha256(
            repr((compiled.device.identity, compiled.layout, self.labels, self.window)).encode()
        )
        for segment in compiled.segments:
            digest.update(segment.fingerprint.encode())
        for block in compiled.blocks():
            digest.update(
                repr(block.qubits).encode() + block.noisy.tobytes() + block.ideal.tobytes()
            )
        for operator in self.operators:
            digest.update(repr(operator.to_dict()).encode())
        digest.update(compiled.readout.bit_one.tobytes())
        return digest.hexdigest()

    @cached_property
    def noisy(self) -> bool:
        blocks = [*self.compiled.blocks(), *self.compiled.readout.blocks(corrected=False)]
        return any(not np.allclose(b.noisy, b.ideal, rtol=0, atol=1e-12) for b in blocks)


def pose(circuit: QuantumCircuit, observables: Any, backend: Any, options: Options) -> Problem:
    """Check everything that a user passed, and compile. `observables` may be None."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The circuit is a {type(circuit).__name__}. Pass a Qiskit QuantumCircuit."
        )
    widths = [circuit.num_qubits]
    if circuit.layout is not None:
        widths.append(len(circuit.layout.final_index_layout()))
    wanted = [] if observables is None else read_observables(observables, widths)
    backend = backend if isinstance(backend, Backend) else Backend(backend)

    layout, segments = options.layout, options.segments
    if options.denoiser is not None:
        fitted = table_of(options.denoiser).fitted_for
        same_place = fitted.layout is not None and len(fitted.layout) == circuit.num_qubits
        if layout is None and same_place and fitted.backend == backend.name:
            layout = fitted.layout if circuit.layout is None else None
        if segments is None:
            gates, block = sum(map(is_pair_gate, read_steps(circuit))), sum(fitted.two_qubit_gates)
            stacked = options.denoiser.method == "sampled" and block and gates % block == 0
            segments = len(fitted.circuit) * (max(gates // block, 1) if stacked else 1)
    observed = {q for _, o in wanted if o.width == circuit.num_qubits for q in o.support}
    compiled = compile_circuit(
        circuit, backend, layout=layout, segments=segments or 1, observed=observed
    )
    located = [Observable(label, compiled.locate(operator)) for label, operator in wanted]
    return Problem(compiled, located, options)

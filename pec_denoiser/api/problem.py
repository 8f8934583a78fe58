"""What a user asked for, checked and compiled."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.api.options import Options
from pec_denoiser.denoiser.table import table_of
from pec_denoiser.errors import InputError
from pec_denoiser.fitting.regions import Lattice, split
from pec_denoiser.model.compiled import Compiled, compile_circuit
from pec_denoiser.model.device import Backend
from pec_denoiser.model.observables import Observable, observables_on
from pec_denoiser.model.paulis import PauliSum
from pec_denoiser.model.source import read_steps
from pec_denoiser.model.steps import is_pair_gate

#: Windows have this many qubits. One or two more cost up to 16 times as much, and are taken only
#: if that holds the whole light cones of a few observables that need it.
_WINDOW = 8
_FEW_OBSERVABLES = 4


@dataclass(frozen=True, eq=False)
class Problem:
    """A compiled circuit, observables on its qubits, and the options.

    Attributes:
        recut: makes the same problem with another number of segments, for the Frobenius objective.
    """

    compiled: Compiled
    observables: list[Observable]
    options: Options
    recut: Callable[[int], Problem]

    @property
    def labels(self) -> list[str]:
        return [observable.label for observable in self.observables]

    @property
    def operators(self) -> list[PauliSum]:
        return [observable.operator for observable in self.observables]

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.compiled.blocks(), self.compiled.width)

    @cached_property
    def window(self) -> int:
        """How many qubits a fit looks at around an observable."""
        if self.options.window is not None:
            return self.options.window
        widest = max((len(self.lattice.cone(o.support)) for o in self.operators), default=0)
        if not _WINDOW < widest <= _WINDOW + 2 or len(self.observables) > _FEW_OBSERVABLES:
            return _WINDOW
        parts = (part for o in self.operators for part in split(o, self.lattice, _WINDOW))
        return _WINDOW if all(self.lattice.holds(part, _WINDOW) for part in parts) else widest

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
    wanted = [] if observables is None else observables_on(circuit, observables)
    backend = Backend.of(backend)

    layout, segments = options.layout, options.segments
    if options.denoiser is not None:
        table = table_of(options.denoiser)
        layout = layout or table.fitted_for.layout_for(circuit, backend.name)
        segments = segments or table.segments_for(sum(map(is_pair_gate, read_steps(circuit))))
    observed = {q for _, o in wanted for q in o.support}
    compiled = compile_circuit(
        circuit, backend, layout=layout, segments=segments or 1, observed=observed
    )
    located = [Observable(label, compiled.locate(operator)) for label, operator in wanted]

    return Problem(
        compiled, located, options, partial(_recut, circuit.copy(), wanted, backend, options)
    )


def _recut(
    circuit: QuantumCircuit,
    wanted: list[Observable],
    backend: Backend,
    options: Options,
    count: int,
) -> Problem:
    changes = {"segments": count, "objective": "frobenius", "denoiser": None}
    return pose(circuit, wanted or None, backend, options.model_copy(update=changes))

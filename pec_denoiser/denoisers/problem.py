"""What a user asked for, checked and compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser._util.hashing import digest
from pec_denoiser.circuits.compiled import KEPT_WHOLE, qubits_in_use
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.provenance import check_match
from pec_denoiser.engine.light_cones import LightCones, split
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.observables import Observable
from pec_denoiser.operators.paulis import PauliSum

if TYPE_CHECKING:
    from pec_denoiser.options import Options

#: Windows have this many qubits. One or two more cost up to 16 times as much, and are taken only
#: if that holds the whole light cones of a few observables that need it.
_WINDOW = 8
_FEW_OBSERVABLES = 4
#: With observables on more qubits than this, a narrower window is taken if it holds every part. On
#: a kicked Ising chain that takes a quarter of the time, and changes the predicted error by < 1%.
_WIDE, _NARROWER = 16, (6, 7)


#: Takes the place of `Backend.compile`.
Compile = Callable[..., NoisyCircuit]


#: The uncertainty of a model that is not calibrated. Real errors are about 1.6 times the published
#: ones (arXiv:2303.00445), and learned maps have changed by about 15% a day later.
_PUBLISHED_ERROR, _LEARNED_ERROR = 0.6, 0.15
NoiseKind = Literal["calibrated", "learned", "published", "exact", "unknown"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A compiled circuit, observables on its qubits, and the options.

    Attributes:
        recut: makes the same problem with another number of segments, for the Frobenius objective.
        notes: warnings from compiling.
        conserved: the quantities that the option of that name lists.
    """

    compiled: NoisyCircuit
    observables: list[Observable]
    options: Options
    recut: Callable[[int], Problem]
    notes: tuple[str, ...] = ()
    conserved: Sequence[Observable] = ()

    @property
    def labels(self) -> list[str]:
        return [observable.label for observable in self.observables]

    @property
    def operators(self) -> list[PauliSum]:
        return [observable.operator for observable in self.observables]

    @property
    def varying(self) -> int:
        """How many observables are not constants."""
        return sum(len(operator) > 0 for operator in self.operators)

    @property
    def calibrated(self) -> bool:
        return self.compiled.prior is not None

    @property
    def fractional(self) -> bool:
        """Whether it is twirled and calibrated in RZZ gates."""
        return self.calibrated and self.compiled.device.gates.variable is not None

    @property
    def noise_kind(self) -> NoiseKind:
        if self.compiled.twirled:
            return "calibrated" if self.calibrated else "learned"
        return "published" if self.compiled.device.remote else "exact"

    @property
    def model_error(self) -> float:
        """The relative uncertainty of the noise model, beside what a calibration states itself."""
        if self.options.model_error is not None:
            return self.options.model_error
        usual = {"published": _PUBLISHED_ERROR, "learned": _LEARNED_ERROR}
        return usual.get(self.noise_kind, 0.0) * self.compiled.device.remote

    @cached_property
    def plain_parts(self) -> list[list[Part]]:
        """Each observable as parts that are measured as they are."""
        return [
            [Part(part, part) for part in split(operator, self.light_cones, self.window)]
            for operator in self.operators
        ]

    @cached_property
    def light_cones(self) -> LightCones:
        return LightCones(self.compiled.blocks(), self.compiled.width, self.options.max_strings)

    @property
    def wide(self) -> bool:
        """Whether the observables cover so many qubits that a fit's time goes into its windows."""
        return len({qubit for operator in self.operators for qubit in operator.support}) > _WIDE

    @cached_property
    def window(self) -> int:
        """How many qubits a fit looks at around an observable."""
        if self.options.window is not None:
            return self.options.window
        if self.wide:
            return next(filter(self._holds_all, _NARROWER), _WINDOW)
        widest = max((len(self.light_cones.cone(o.support)) for o in self.operators), default=0)
        if not _WINDOW < widest <= _WINDOW + 2 or len(self.observables) > _FEW_OBSERVABLES:
            return _WINDOW
        return _WINDOW if self._holds_all(_WINDOW) else widest

    def _holds_all(self, window: int) -> bool:
        parts = (part for o in self.operators for part in split(o, self.light_cones, window))
        return all(self.light_cones.holds(part, window) for part in parts)

    @cached_property
    def digest(self) -> str:
        """Equal for problems with the same fit: the input state is not in it."""
        compiled, device = self.compiled, self.compiled.device
        source = (device.name, device.qubits, device.calibrated, compiled.noise.identity)
        return digest(
            repr((source, compiled.layout, self.labels, self.window, self.options.max_strings)),
            *(segment.fingerprint for segment in compiled.segments),
            *(digest(repr(b.qubits), b.noisy, b.ideal) for b in compiled.blocks()),
            *(digest(operator.key, repr(operator.constant)) for operator in self.operators),
            compiled.readout.bit_one,
            *([] if self.options.conserved is None else [repr(self.options.conserved)]),
            *(operator.key for _, operator in self.conserved),
            length=32,
        )

    @cached_property
    def noisy(self) -> bool:
        blocks = [*self.compiled.blocks(), *self.compiled.readout.blocks(corrected=False)]
        return any(not np.allclose(b.noisy, b.ideal, rtol=0, atol=1e-12) for b in blocks)


def compile_problem(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    options: Options,
    compile_: Compile | None = None,
) -> Problem:
    """Check everything that a user passed, and compile. `observables` may be None."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The circuit is a {type(circuit).__name__}. Pass a Qiskit QuantumCircuit."
        )
    wanted = [] if observables is None else observables_on(circuit, observables)
    listed = options.conserved and options.conserved != "auto"
    conserved = observables_on(circuit, options.conserved) if listed else []
    backend = Backend.of(backend)

    layout, segments = options.layout, options.segments
    observed = {q for _, o in (*wanted, *conserved) for q in o.support}
    # Without observables the whole circuit is fitted. So it was for a table that is as wide.
    drop_idle = bool(wanted)
    if (given := options.denoiser) is not None:
        drop_idle = KEPT_WHOLE < circuit.num_qubits != len(given.fitted_for.qubits)
        width = len(qubits_in_use(read_steps(circuit), observed)) if drop_idle else None
        layout = layout or given.fitted_for.layout_for(circuit, backend.name, width)
        segments = segments or given.segments_for(sum(map(is_pair_gate, read_steps(circuit))))
    compiled = (compile_ or backend.compile)(
        circuit, layout=layout, segments=segments or 1, observed=observed, drop_idle=drop_idle
    )
    if given is not None:
        check_match(given.fitted_for, compiled)
    located = [Observable(label, compiled.locate(operator)) for label, operator in wanted]

    return Problem(
        compiled,
        located,
        options,
        partial(_recut, circuit.copy(), wanted, backend, options, compile_),
        conserved=[Observable(label, compiled.locate(operator)) for label, operator in conserved],
    )


def _recut(
    circuit: QuantumCircuit,
    wanted: list[Observable],
    backend: Backend,
    options: Options,
    compile_: Compile | None,
    count: int,
) -> Problem:
    changes = {"segments": count, "objective": "frobenius", "denoiser": None}
    return compile_problem(
        circuit, wanted or None, backend, options.model_copy(update=changes), compile_
    )

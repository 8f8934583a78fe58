"""What a denoiser is fitted to: one compiled circuit under its noise, and observables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.options import FitOptions
from pec_denoiser.engine.light_cones import LightCones, split
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.observables import Observable
from pec_denoiser.operators.paulis import PauliSum

#: Windows have this many qubits. One or two more cost up to 16 times as much, and are taken only
#: if that holds the whole light cones of a few observables that need it.
_WINDOW = 8
_FEW_OBSERVABLES = 4
#: With observables on more qubits than this, a narrower window is taken if it holds every part. On
#: a kicked Ising chain that takes a quarter of the time, and changes the predicted error by < 1%.
_WIDE, _NARROWER = 16, (6, 7)


#: The uncertainty of a model that is not calibrated. Real errors are about 1.6 times the published
#: ones (arXiv:2303.00445), and learned maps have changed by about 15% a day later.
_PUBLISHED_ERROR, _LEARNED_ERROR = 0.6, 0.15
NoiseKind = Literal["calibrated", "learned", "published", "exact", "unknown"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A compiled circuit, observables on its qubits, and the options.

    Attributes:
        conserved: the quantities that the option of that name lists.
    """

    compiled: NoisyCircuit
    observables: list[Observable]
    options: FitOptions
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

"""Writing gates in a backend's own basis.

The denoiser's rotations use fixed templates: whatever their angles, the same instructions run,
so their noise does not depend on the parameters that are being fitted.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from math import pi, remainder

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit, library
from qiskit.synthesis import OneQubitEulerDecomposer, TwoQubitWeylDecomposition

from pec_denoiser.circuits.entanglers import STANDARD, as_cx
from pec_denoiser.circuits.steps import Step
from pec_denoiser.errors import InputError

#: The one universal set that has neither a virtual Z rotation nor a pulse with a free axis.
TILTS = ("rx", "ry")
#: Universal sets of one-qubit gates, in order of preference.
EULER_SETS = (
    *(("rz", "sx"), ("u",), ("u3",), ("p", "sx"), ("u1", "sx"), ("rz", "ry"), ("rz", "rx")),
    *(("rz", "r"), ("p", "ry"), ("p", "rx"), ("rz", "h"), ("p", "h"), TILTS, ("r",)),
)
FIXED_ENTANGLERS = ("cz", "ecr", "cx")
VARIABLE_ENTANGLERS = ("rzz", "unitary", "rxx")

_CLASSES = {name: gate.base_class for name, gate in STANDARD.items()}
#: The arguments with which a pulse turns by π/2.
_QUARTER_TURNS = {"sx": (), "rx": (pi / 2,), "ry": (pi / 2,), "r": (pi / 2, 0.0)}
_I = np.eye(2, dtype=complex)
_X, _Z, _H, _SX = (STANDARD[name].to_matrix() for name in ("x", "z", "h", "sx"))
#: Angles that differ by less than this differ by rounding only.
_ROUNDING = 1e-12
_ANGLES = OneQubitEulerDecomposer("U")


def unitary_gate(matrix: np.ndarray, label: str | None = None) -> library.UnitaryGate:
    """A gate with its own copy of `matrix`. Aer 0.18 would transpose a read-only array."""
    return library.UnitaryGate(np.array(matrix, dtype=complex, order="C"), label=label)


def key_of(step: Step) -> Hashable:
    """Equal for steps that are the same, so that a long circuit's repeats are worked out once."""
    operation = step.operation
    values = tuple(p.tobytes() if isinstance(p, np.ndarray) else p for p in operation.params)
    unit = operation.unit if operation.name == "delay" else None
    then = tuple(map(key_of, step.then))
    return operation.name, operation.label, values, unit, step.qubits, then, step.derived


def steps_of(definition: QuantumCircuit, qubits: Sequence[int]) -> list[Step]:
    """The parts of a gate that acts on `qubits`."""
    where = dict(zip(definition.qubits, qubits, strict=True))
    parts = (item for item in definition.data if item.qubits)
    return [Step(i.operation, tuple(where[q] for q in i.qubits), derived=True) for i in parts]


def euler_angles(unitary: np.ndarray) -> tuple[float, float, float]:
    """The angles of Qiskit's U gate for a one-qubit unitary."""
    return _ANGLES.angles(np.asarray(unitary, dtype=complex))


@dataclass(frozen=True)
class Gates:
    """The instructions that a backend runs.

    Attributes:
        native: names that run as they are.
        noisy: those of them that have an error.
        euler: the universal one-qubit set that other gates are written in.
        fixed: the entangler that CX is made from, if there is one to use.
        variable: the entangler that takes an angle, if there is one to use.
        directions: for a two-qubit gate's name, the ordered pairs to use it on where there is a
            choice: those that exist on a device, or those that are noisy in a model.
        on_device: whether only listed angles and directions run. One-qubit gates are then merged.
        wired: whether this is a simulator with a coupling map, where only listed directions run.
        spare: entanglers to choose from on a coupler that lacks `fixed`.
        fixed_pulses: whether rotations use pulses of π/2 and π alone, where the basis allows. The
            error of a pulse that takes any angle grows with that angle, and no twirl cancels it.
    """

    native: frozenset[str]
    noisy: frozenset[str]
    euler: tuple[str, ...]
    fixed: str | None
    variable: str | None
    directions: dict[str, frozenset[tuple[int, ...]]]
    on_device: bool = False
    wired: bool = False
    spare: tuple[str, ...] = ()
    fixed_pulses: bool = False

    def phase(self, angle: float, qubit: int) -> list[Step]:
        """A rotation about Z."""
        name = self.euler[0]
        turns: list[Instruction]
        if name == "rx":
            turns = [library.RXGate(-pi / 2), library.RYGate(angle), library.RXGate(pi / 2)]
        elif name == "r":
            turns = [library.RGate(pi, 0.0), library.RGate(pi, angle / 2)]
        else:
            turns = [_CLASSES[name](*((0.0, 0.0, angle) if name in ("u", "u3") else (angle,)))]
        return [Step(turn, (qubit,)) for turn in turns]

    def rotation(self, angles: Sequence[float], qubit: int) -> list[Step]:
        """Qiskit's U(θ, φ, λ), in a template that is the same for all angles."""
        theta, phi, lam = (float(angle) for angle in angles)
        name = self.euler[-1]
        if name in ("u", "u3"):
            return [Step(_CLASSES[name](theta, phi, lam), (qubit,))]
        if self.fixed_pulses and self.euler == ("r",):
            pulses = (pi / 2, -lam), (pi, (phi - lam - theta) / 2), (pi / 2, phi)
            return [Step(library.RGate(*pulse), (qubit,)) for pulse in pulses]
        if name == "h":
            hadamard = Step(library.HGate(), (qubit,))
            middle = [hadamard, *self.phase(theta, qubit), hadamard]
            phi, lam = phi + pi / 2, lam - pi / 2
        elif name == "sx" or (self.fixed_pulses and self.euler != TILTS):
            root = Step(_CLASSES[name](*_QUARTER_TURNS[name]), (qubit,))
            middle, phi = [root, *self.phase(theta + pi, qubit), root], phi + pi
            if name == "ry":
                phi, lam = phi - pi / 2, lam + pi / 2
        else:
            middle = [Step(_CLASSES[name](theta, *([pi / 2] if name == "r" else [])), (qubit,))]
            if name == "rx":
                phi, lam = phi + pi / 2, lam - pi / 2
        return [*self.phase(lam, qubit), *middle, *self.phase(phi, qubit)]

    def single(self, unitary: np.ndarray, qubit: int) -> list[Step]:
        """A fixed one-qubit unitary, in as few pulses as the basis allows."""
        theta, phi, lam = euler_angles(unitary)

        def turn(angle: float) -> list[Step]:
            angle = remainder(angle, 2 * pi)
            return self.phase(angle, qubit) if abs(angle) > _ROUNDING else []

        if abs(theta) < _ROUNDING:
            return turn(phi + lam)
        if "sx" in self.euler and abs(theta - pi / 2) < _ROUNDING:
            return [*turn(lam - pi / 2), Step(library.SXGate(), (qubit,)), *turn(phi + pi / 2)]
        if self.on_device and "x" in self.native and abs(theta - pi) < _ROUNDING:
            return [*turn(lam - phi + pi), Step(library.XGate(), (qubit,))]
        return self.rotation((theta, phi, lam), qubit)

    def zz(self, angle: float, pair: Sequence[int]) -> list[Step]:
        """exp(−i·angle·ZZ/2), in a template that is the same for all angles."""
        out = _Writer(self)
        if self.variable:
            out.variable_zz(angle, pair)
        else:
            control, target = self.oriented(self.fixed_on(pair), pair)
            out.cx(control, target)
            for step in self.phase(angle, target):
                out.keep(step)
            out.cx(control, target)
        return out.finish()

    def fixed_on(self, pair: Sequence[int]) -> str | None:
        """The entangler to make a CX from on `pair`. Some devices mix CX and ECR."""
        for name in (self.fixed, *self.spare):
            if self.oriented(name, pair) in self.directions.get(name or "", ()):
                return name
        return self.fixed

    def entangler(self, pair: Sequence[int]) -> Step:
        """The fixed two-qubit gate on `pair`, in the direction in which it runs."""
        name = self.fixed_on(pair)
        recipe = as_cx(name or "")
        assert recipe is not None
        return Step(recipe.gate, self.oriented(name, pair))

    def oriented(self, name: str | None, pair: Sequence[int]) -> tuple[int, int]:
        """`pair`, turned round if the gate is only known the other way."""
        known = self.directions.get(name or "", frozenset())
        first, second = pair
        turned = (first, second) not in known and (second, first) in known
        return (second, first) if turned else (first, second)

    def runs_as_is(self, step: Step) -> bool:
        """Whether the backend takes a gate as it is written."""
        if step.operation.label:
            return True
        if step.name not in self.native:
            return False
        if step.derived and step.name not in self.noisy | {self.fixed}:
            # Aer's default basis holds CX, RZ and SX, whether or not the model has errors for them.
            return False
        if step.name == "unitary":
            return len(step.qubits) == 2
        if not self.on_device and (not self.wired or len(step.qubits) == 1):
            return True
        if self.on_device and step.name not in (*FIXED_ENTANGLERS, self.fixed, *self.spare):
            return False
        return step.qubits in self.directions.get(step.name, ())

    def translate(self, steps: Iterable[Step]) -> list[Step]:
        """Steps on one or two qubits, in this basis. Two-qubit gates never merge or cancel."""
        out = _Writer(self)
        for step in steps:
            out.add(step)
        return out.finish()


class _Writer:
    """Collects steps, gathering one-qubit gates that are not native into one per gap."""

    def __init__(self, gates: Gates) -> None:
        self.gates = gates
        self.steps: list[Step] = []
        self.pending: dict[int, np.ndarray] = {}
        self._single = cache(
            lambda data, qubit: gates.single(np.frombuffer(data, complex).reshape(2, 2), qubit)
        )
        self._definitions: dict[Hashable, list[Step]] = {}

    def local(self, unitaries: Sequence[np.ndarray], qubits: Sequence[int]) -> None:
        for unitary, qubit in zip(unitaries, qubits, strict=True):
            self.pending[qubit] = unitary @ self.pending.get(qubit, _I)

    def flush(self, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            if qubit in self.pending:
                self.steps += self._single(self.pending.pop(qubit).tobytes(), qubit)

    def keep(self, step: Step) -> None:
        self.flush(step.qubits)
        self.steps.append(step)

    def finish(self) -> list[Step]:
        self.flush(sorted(self.pending))
        return self.steps

    def add(self, step: Step) -> None:
        gates, operation = self.gates, step.operation
        if step.name in ("reset", "delay", "barrier") or gates.runs_as_is(step):
            self.keep(step)
        elif len(step.qubits) == 1:
            self.local([operation.to_matrix()], step.qubits)
        elif gates.variable == "unitary":
            self.keep(Step(unitary_gate(operation.to_matrix()), step.qubits))
        elif gates.fixed and step.name == "cx":
            self.cx(*step.qubits)
        elif step.name == "rzz" and gates.variable:
            self.reduced_zz(float(operation.params[0]), step.qubits)
        elif gates.variable:
            self.canonical(operation, step.qubits)
        else:
            if (key := key_of(step)) not in self._definitions:
                self._definitions[key] = steps_of(operation.definition, step.qubits)
            for inner in self._definitions[key]:
                self.add(inner)

    def cx(self, control: int, target: int) -> None:
        name = self.gates.fixed_on((control, target))
        made = as_cx(name or "")
        assert made is not None
        pair = self.gates.oriented(name, (control, target))
        turned = pair != (control, target) and name != "cz"
        roles = pair if turned else (control, target)
        if turned:
            self.local([_H, _H], pair)
        self.local(made.layers[0], roles)
        for layer in made.layers[1:]:
            self.keep(Step(made.gate, pair))
            self.local(layer, roles)
        if turned:
            self.local([_H, _H], pair)

    def variable_zz(self, angle: float, pair: Sequence[int]) -> None:
        name = self.gates.variable
        pair = self.gates.oriented(name, pair)
        if name == "rxx":
            self.local([_H, _H], pair)
            self.keep(Step(library.RXXGate(angle), pair))
            self.local([_H, _H], pair)
        elif name == "unitary" and "rzz" not in self.gates.native:
            self.keep(Step(unitary_gate(library.RZZGate(angle).to_matrix()), pair))
        else:
            self.keep(Step(library.RZZGate(angle), pair))

    def reduced_zz(self, angle: float, pair: Sequence[int]) -> None:
        """A ZZ rotation with its angle brought into (0, π/2], which fractional gates require."""
        reduced = remainder(angle, pi)
        if round((angle - reduced) / pi) % 2:
            self.local([_Z, _Z], pair)
        if abs(reduced) > _ROUNDING:
            flip = [_X if reduced < 0 else _I, _I]
            self.local(flip, pair)
            self.variable_zz(min(abs(reduced), pi / 2), pair)
            self.local(flip, pair)

    def canonical(self, operation: Instruction, pair: Sequence[int]) -> None:
        """Any two-qubit gate as up to three ZZ rotations."""
        parts = TwoQubitWeylDecomposition(operation.to_matrix(), fidelity=None)
        self.local([parts.K2r, parts.K2l], pair)
        for strength, frame in ((parts.a, _H), (parts.b, _SX), (parts.c, _I)):
            self.local([frame, frame], pair)
            self.reduced_zz(-2 * strength, pair)
            self.local([frame.conj().T] * 2, pair)
        self.local([parts.K1r, parts.K1l], pair)


def entanglers_among(names: Collection[str]) -> list[str]:
    """The two-qubit gates to compile into, best first. Unusual ones count if there is no other."""
    usual = [name for name in (*FIXED_ENTANGLERS, *VARIABLE_ENTANGLERS) if name in names]
    uses = {name: len(made.layers) for name in names if not usual and (made := as_cx(name))}
    return usual or sorted(uses, key=lambda name: (uses[name], name))


def no_entangler(names: Iterable[str]) -> InputError:
    return InputError(
        f"The backend's basis ({', '.join(sorted(names))}) has no two-qubit gate to compile "
        f"into. Add one of {', '.join(FIXED_ENTANGLERS + VARIABLE_ENTANGLERS)}."
    )


def choose_gates(
    native: Iterable[str],
    noisy: Iterable[str],
    directions: dict[str, frozenset[tuple[int, ...]]],
    *,
    on_device: bool,
    wired: bool = False,
    entangling: bool = True,
) -> Gates:
    """Pick the gates to compile into, preferring noisy ones so that none is ideal by accident.

    Args:
        entangling: whether a two-qubit gate is needed. On a single qubit it is not.
    """
    native, noisy = frozenset(native), frozenset(noisy)
    usable = [names for names in EULER_SETS if native.issuperset(names)]
    if not usable:
        raise InputError(
            f"The backend's basis ({', '.join(sorted(native))}) cannot make every one-qubit gate. "
            "Add 'u', or 'rz' with 'sx', to its basis gates."
        )
    # H alone does not count as the noisy pulse: models often have an error for it and for no other.
    euler = next((names for names in usable if names[-1] in noisy - {"h"}), usable[0])
    pool = entanglers_among(native)
    if entangling and not pool:
        raise no_entangler(native)
    pool = [name for name in pool if name in noisy] or pool
    constant = tuple(name for name in pool if name not in VARIABLE_ENTANGLERS)
    fixed = constant[0] if constant else None
    variable = next((name for name in pool if name in VARIABLE_ENTANGLERS), None)
    if fixed and variable != "rzz":
        variable = None
    if not on_device:
        return Gates(native, native & noisy, euler, fixed, variable, directions, wired=wired)
    couplers = {name: set(map(frozenset, directions.get(name, ()))) for name in pool}
    if fixed and variable and couplers[variable] != set().union(*couplers.values()):
        variable = None
    return Gates(native, native & noisy, euler, fixed, variable, directions, True, spare=constant)

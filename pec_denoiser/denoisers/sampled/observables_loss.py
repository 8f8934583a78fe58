"""The observables objective for a sampled denoiser: predicted bias² + variance at a budget."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.loss import Metric
from pec_denoiser.denoisers.sampled.termwise import Termwise, needs_strings, termwise
from pec_denoiser.denoisers.walls.bonds import channels_in_cones
from pec_denoiser.denoisers.walls.brickwall import PARAMETERS, Bond, Brickwall
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.engine.dense.engine import REAL, DenseEngine
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.engine.light_cones import LightCones, split
from pec_denoiser.engine.protocol import Engine, ask_once
from pec_denoiser.noise.readout import Readout, spreads
from pec_denoiser.operators.blocks import Block, noisy_channels
from pec_denoiser.operators.channels import Channel, adjoint
from pec_denoiser.operators.grouping import grouped
from pec_denoiser.operators.paulis import PauliSum, dot, indices_of, letters_of, single_strings

#: Up to this many qubits, all strings that a denoiser can reach are carried back once and for all.
_TABULATED_QUBITS = 4
#: That is 256 operators on the window: 256 MiB on one of this many qubits, and no more is spent.
_TABULATED_WINDOW = 9
#: Up to this width, vectors are so short that double precision costs next to nothing.
_DOUBLE_QUBITS = 6


class _Tabulated(NamedTuple):
    """The loss of an operator on a few qubits, as a small quadratic form."""

    gram: np.ndarray
    linear: np.ndarray
    rest: float

    def pull(self, operator: np.ndarray) -> tuple[float, np.ndarray]:
        half = self.gram @ operator - self.linear
        return max(float((half - self.linear) @ operator) + self.rest, 0.0), half


class _Propagated(NamedTuple):
    """The same loss for a wider operator, from a pass through the circuit each way."""

    engine: DenseEngine
    metric: Metric
    indices: np.ndarray

    def pull(self, operator: np.ndarray) -> tuple[float, np.ndarray]:
        wide = np.zeros_like(self.metric.target)
        wide[self.indices] = operator
        loss, half = self.metric.pull(self.engine.backward.apply(wide, overwrite=True))
        return loss, self.engine.forward.apply(half, overwrite=True)[self.indices]


def _prepare(engine: Engine, wanted: PauliSum, places: list[int]) -> _Tabulated | _Propagated:
    """The loss of any operator on the qubits at `places`."""
    letters = np.zeros((4 ** len(places), wanted.width), np.uint8)
    letters[:, places] = letters_of(np.arange(len(letters)), len(places))
    if isinstance(engine, DenseEngine) and (
        len(places) > _TABULATED_QUBITS or engine.width > _TABULATED_WINDOW
    ):
        metric = Metric(
            engine.backpropagate(wanted, [wanted]), wanted, engine.window, free_offset=False
        )
        return _Propagated(engine, metric, indices_of(letters))
    images = engine.backpropagate(wanted, single_strings(letters))
    metric = Metric(images, wanted, engine.window, free_offset=False)
    rows, goal = metric.whitened(images.noisy), metric.whitened(images.ideal[None])[0]
    if wanted.width <= _DOUBLE_QUBITS:
        rows, goal = rows.astype(float), goal.astype(float)
    return _Tabulated((rows @ rows.T).astype(float), (rows @ goal).astype(float), dot(goal, goal))


class _DensePart(NamedTuple):
    """A part of an observable that a dense window holds."""

    weight: float
    channels: np.ndarray  # the cone's channels, the last to run first
    chain: Chain
    operator: np.ndarray
    loss: _Tabulated | _Propagated

    def denoised(self, matrices: np.ndarray) -> np.ndarray:
        """The part, carried back through the wall."""
        return np.asarray(self.chain.forward(matrices[self.channels].mT, self.operator[None])[0])


class ObservablesLoss:
    """The sum over observables of bias² + variance, each relative to its norm."""

    def __init__(
        self,
        blocks: Sequence[Block],
        readout: Readout,
        layers: Sequence[Sequence[Bond]],
        observables: Sequence[PauliSum],
        *,
        shots: int,
        window: int,
    ) -> None:
        bonds = [bond for layer in layers for bond in layer]
        empty = Brickwall([list(layer) for layer in layers], np.zeros((len(bonds), PARAMETERS)))
        felt = channels_in_cones([empty], [[]], len(readout.scores))
        light_cones = LightCones(blocks, len(readout.scores))

        def reach(operator: PauliSum) -> tuple[np.ndarray, tuple[int, ...]]:
            channels = np.flatnonzero(felt[list(operator.support)].any(axis=0))[::-1]
            return channels, tuple(
                sorted({*operator.support, *(q for c in channels for q in bonds[c])})
            )

        parts = [(o.norm**-2, part) for o in observables for part in split(o, light_cones, window)]
        wide = [needs_strings(light_cones, part, reach(part)[1], window) for _, part in parts]
        self._narrow = [k for k, is_wide in enumerate(wide) if not is_wide]
        self._wide: dict[int, Termwise] = {
            k: termwise(light_cones, parts[k][1], bonds, parts[k][0])
            for k in np.flatnonzero(wide).tolist()
        }
        narrow, tasks, numbers = [parts[k] for k in self._narrow], [], 0
        for _, part in narrow:
            channels, at = reach(part)
            engine = light_cones.dense(at, window)
            inside = engine.window.qubits
            tasks.append((engine, part.on(inside), [inside.index(qubit) for qubit in at]))
            numbers += (len(channels) + 3) * 4 ** len(at)
        keys = [(engine.key, part.key, *places) for engine, part, places in tasks]
        # Each window keeps three operators, and each part one for every channel of its cone.
        numbers += sum(
            3 * 4 ** task[1].width for task in dict(zip(keys, tasks, strict=True)).values()
        )
        what = f"A sampled denoiser for {len(tasks):,} groups of terms"
        require_memory(8 * numbers, what, "Lower `window` or `depth`")
        most = max((4**_TABULATED_QUBITS * engine.size for engine, *_ in tasks), default=0)
        losses = ask_once(_prepare, tasks, keys, "Fitting windows", numbers=most)
        tilts = noisy_channels(readout.blocks())
        self._dense: list[_DensePart] = []
        for (weight, part), loss in zip(narrow, losses, strict=True):
            channels, qubits = reach(part)
            local = {qubit: index for index, qubit in enumerate(qubits)}
            near = [
                Channel(tuple(local[q] for q in at), tilt)
                for at, tilt in tilts
                if local.keys() >= set(at)
            ]
            operator = evolve(part.vector(qubits), adjoint(near), len(qubits))
            placed = [(local[bonds[c][0]], local[bonds[c][1]]) for c in channels]
            chain = Chain(placed, len(qubits), REAL if len(qubits) > _DOUBLE_QUBITS else np.float64)
            self._dense.append(_DensePart(weight, channels, chain, operator, loss))

        letters = np.concatenate([part.letters for _, part in parts])
        sizes = np.concatenate([part.coefficients * weight**0.5 for weight, part in parts])
        self._owners = np.repeat(np.arange(len(parts)), [len(part) for _, part in parts])
        _, _, coverage = grouped(letters, sizes)
        self._cones = ((letters > 0) @ felt).astype(float)
        self._variances = sizes**2 * spreads(readout.scores, letters) / (shots * coverage)

    @property
    def unfelt(self) -> np.ndarray:
        """Whether each channel lies outside every light cone, so that the fit leaves it alone."""
        return np.asarray(~self._cones.any(axis=0))

    def factors(self, matrices: np.ndarray, log_gammas: np.ndarray) -> tuple[np.ndarray, float]:
        """The best factor for each part after this wall, and the loss with them.

        A channel treats its two qubits alike, so it cannot undo noise that does not. With the loss
        a·c² − 2b·c + rest and the variance v·c², the best factor is c = b / (a + v).
        """
        variances = np.bincount(self._owners, self._variances_with(log_gammas))
        forms = np.zeros((3, len(variances)))
        for k, part in zip(self._narrow, self._dense, strict=True):
            denoised = part.denoised(matrices)
            rest, at_zero = part.loss.pull(np.zeros_like(denoised))
            b = -float(at_zero @ denoised)
            a = float(part.loss.pull(denoised)[1] @ denoised) + b
            forms[:, k] = part.weight * np.array([a, b, rest])
        for k, terms in self._wide.items():
            forms[:, k] = terms.form(matrices)[0]
        factors = forms[1] / (forms[0] + variances)
        return factors, float(np.maximum(forms[2] - forms[1] * factors, 0).sum())

    def _variances_with(self, log_gammas: np.ndarray) -> np.ndarray:
        return self._variances * np.exp(np.minimum(2 * self._cones @ log_gammas, 300))

    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        variances = self._variances_with(log_gammas)
        total, environments = float(variances.sum()), np.zeros_like(matrices)
        for part in self._dense:
            loss, half = part.loss.pull(part.denoised(matrices))
            total += part.weight * loss
            environments[part.channels] += 2 * part.weight * part.chain.backward(half[None]).mT
        for terms in self._wide.values():
            (a, b, rest), slopes = terms.form(matrices)
            total += max(a - 2 * b + rest, 0.0)
            environments += slopes
        return total, environments, 2 * variances @ self._cones

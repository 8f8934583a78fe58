"""Fitting again, under the noise that the run itself has measured.

The bases, and a sampled denoiser's angles, were fixed before the first shot. The weights with which
the counts are added up were not: they are fitted here. This needs neither the backend nor Qiskit's
circuit, so a finished run can be read anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser._util.progress import tracked
from pec_denoiser.calibration.learned import Calibration, as_tuples
from pec_denoiser.calibration.outcomes import Outcome, calibration_from
from pec_denoiser.calibration.sensitivity import Sensitivity, probe_inputs, slopes_of
from pec_denoiser.calibration.sequences import CliffordSequence
from pec_denoiser.circuits.folding import layer_repeats
from pec_denoiser.circuits.twirls import (
    WAIT,
    CzCircuit,
    TwirledCircuit,
    euler_table,
    identities,
    unitaries_of,
)
from pec_denoiser.denoisers.bias import Bias, predict
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.denoisers.folded.design import Taken, best_design
from pec_denoiser.denoisers.folded.fit import plain_variances
from pec_denoiser.denoisers.folded.gains import fit_gains
from pec_denoiser.denoisers.folded.versions import Versions, decays_of
from pec_denoiser.denoisers.loss import Part, measured_sums
from pec_denoiser.denoisers.sampled.brickwall import ETA, Brickwall
from pec_denoiser.denoisers.sampled.local import (
    Probe,
    branch_matrices,
    ideal_slots,
    learned_slots,
    probes_of,
)
from pec_denoiser.denoisers.sampled.observables_loss import ObservablesLoss
from pec_denoiser.denoisers.sampled.optimiser import log_gammas
from pec_denoiser.denoisers.table import WallRecord
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.estimation.histogram import Histogram, merged_counts
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import usable_in
from pec_denoiser.noise.calibrated import TwirledReadout
from pec_denoiser.noise.rates import Site, blocks_at
from pec_denoiser.noise.readout import Readout, spreads
from pec_denoiser.operators.blocks import Block, as_errors
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.operators.paulis import PauliSum


@dataclass(frozen=True, eq=False)
class Refit:
    """All that is needed to fit again.

    Attributes:
        calibration: one that is reused, or else one that still lacks its data.
        walls: the one that follows each segment, if the denoiser is sampled.
        state: the ideal input, for the stated errors alone.
        own: whether only the observables' own terms may be used.
        strings: the cap of the sparse engine.
        age: that of a reused calibration when the run was planned, however late it is read.
    """

    calibration: Calibration
    segments: list[CzCircuit]
    walls: list[Brickwall]
    state: np.ndarray
    window: int
    max_gamma: float | None
    own: bool = False
    strings: int | None = None
    model_error: float = 0.0
    age: timedelta | None = None

    @property
    def reused(self) -> bool:
        return bool(self.calibration.values)

    @property
    def sequences(self) -> list[CliffordSequence]:
        """The calibration circuits of this run. The wall's probes are numbered after them."""
        return [] if self.reused else self.calibration.sequences

    @cached_property
    def probes(self) -> list[Probe]:
        return probes_of(self.walls)

    def circuit(self, twirls: Twirls, index: int, seed: int) -> TwirledCircuit:
        if index < len(self.sequences):
            return twirls.clifford(self.sequences[index].circuit(), seed)
        return twirls.probe(self.probes[index - len(self.sequences)], seed)

    def channels(
        self,
        rates: np.ndarray,
        walls: Sequence[Brickwall],
        slots: Sequence[np.ndarray],
        gain: float = 1,
    ) -> list[Site | Block]:
        """The circuit up to its readout. Each wall has the given measuring slots."""
        model = self.calibration.prior.model
        parts: list[Site | Block] = [*model.flip_sites(model.preparation)]
        for index, segment in enumerate(self.segments):
            parts += model.sites(segment, layer_repeats(segment.layers, gain))
            if not walls:
                continue
            waiting = model.layer_sites(WAIT, identities(model.width))
            waits = [site.block(rates).noisy for site in waiting[: model.width]]
            wall = walls[index]
            sums = iter(
                np.einsum("ck,ckij->cij", wall.etas, branch_matrices(wall, waits, slots[index]))
            )
            for layer in wall.layers:
                parts += as_errors(Channel(bond, next(sums)) for bond in layer)
                # The channels hold their qubits' waits already, to which the value is as sensitive.
                inside = {(qubit,) for bond in layer for qubit in bond}
                parts += [
                    site._replace(counted=True) if site.qubits in inside else site
                    for site in waiting
                ]
        return parts

    def sensitivity(self, rates: np.ndarray, channels: list[Site | Block]) -> Sensitivity:
        model = self.calibration.prior.model
        corrected = [site._replace(counted=True) for site in model.flip_sites(model.readout)]
        return Sensitivity([*channels, *model.joint_sites, *corrected], rates)

    def apply(
        self,
        experiment: Experiment,
        readings: list[Reading],
        counts: Sequence[tuple[int, Histogram]],
    ) -> tuple[Experiment, list[Reading], Calibration]:
        """The experiment and readings under the learned noise. `counts` have their flips undone."""
        found: list[list[Outcome]] = [[] for _ in range(len(self.sequences) + len(self.probes))]
        for index, histogram in counts:
            if (number := experiment.group_of(experiment.settings[index]).calibrates) is not None:
                found[number].append(Outcome(number, index / len(experiment.settings), histogram))
        given, first = self.calibration, len(self.sequences)
        outcomes = list(chain(*found[:first]))
        # The runs of a loop, and the circuits of a joint run, share one calibration and its fit.
        calibration = remembered(
            digest(given.to_json()["checksum"], *chain(*(o.histogram for o in outcomes))),
            lambda: given if self.reused else calibration_from(given, outcomes),
        )
        rates, wanted = calibration.rates, [reading.wanted for reading in readings]
        readout = TwirledReadout(calibration.prior.model, rates)
        slots, slot_error = self._slots(found[first:], rates)
        walls = self._reweighted(experiment, wanted, rates, readout, slots)
        etas = np.concatenate([np.zeros((0, 2)), *(wall.etas for wall in walls)])
        experiment = replace(experiment, etas=etas, scores=readout.scores)
        channels = {gain: self.channels(rates, walls, slots, gain) for gain in experiment.gains}
        parts, assessed, taken = self._fitted(
            experiment, readings, {g: blocks_at(c, rates) for g, c in channels.items()}, readout
        )
        each = [self.sensitivity(rates, at_gain) for at_gain in channels.values()]
        states, refitted = np.array([self.state, *probe_inputs(experiment.width)]), []
        rows = zip(readings, parts, assessed, plain_variances(wanted), strict=True)
        for reading, row, (decay, bias), before in tracked(
            rows, "Weighing the calibration", len(readings)
        ):
            measured, *later = sums = measured_sums(reading.wanted, row, len(channels))
            stds, doubts = calibration.errors(slopes_of(each, sums, states), self.age)
            # Each measuring branch in a term's cone has two qubits with two uncertain entries.
            exposed = (measured.letters > 0) @ experiment.cones @ etas[:, 1] ** 2
            spread = math.hypot(
                stds[0], slot_error * math.sqrt(2 * measured.coefficients**2 @ exposed)
            )
            after = sum(
                np.sum(
                    o.coefficients**2 * spreads(readout.scores, o.letters) / at.coverage(o.letters)
                )
                for o, at in zip(sums, taken, strict=True)
            )
            gamma = (
                math.sqrt(sum(at.shares.sum() for at in taken) * after / before) if before else 1.0
            )
            bias = bias._replace(
                model=max(doubts[0], math.sqrt(np.mean(doubts[1:] ** 2))), doubt=reading.bias.doubt
            )
            refitted.append(
                Reading(
                    reading.label,
                    reading.wanted,
                    measured,
                    gamma,
                    bias,
                    spread,
                    tuple(later),
                    decay,
                )
            )
        return experiment, refitted, calibration

    def _fitted(
        self,
        experiment: Experiment,
        readings: list[Reading],
        blocks: dict[float, list[Block]],
        readout: Readout,
    ) -> tuple[list[list[Part]], list[tuple[Decay | None, Bias]], list[Taken]]:
        """What to measure in the bases that were taken, and each observable's decay and bias."""
        wanted, gains, shots = (
            [reading.wanted for reading in readings],
            experiment.gains,
            experiment.shots,
        )
        taken = [taken_in(experiment, gain) for gain in gains]
        cap = math.inf if self.max_gamma is None else self.max_gamma**2 / taken[0].shares.sum()
        caps = [cap * variance for variance in plain_variances(wanted) if cap < math.inf]
        fit = best_design(
            blocks[1],
            readout,
            wanted,
            shots=shots,
            window=self.window,
            max_bases=0,
            taken=taken[0],
            variance_caps=caps,
            own=self.own,
            strings=self.strings,
        )
        whole = {gain: [*each, *readout.blocks()] for gain, each in blocks.items()}
        followed: dict[int, tuple[Decay, Bias]] = {}
        if chosen := [k for k, reading in enumerate(readings) if reading.decay]:
            versions = Versions(
                whole.__getitem__,
                experiment.width,
                self.window,
                self.strings,
                self.model_error,
                self.state,
            )
            fit = fit_gains(
                versions,
                fit,
                readout.scores,
                shots,
                gains=gains,
                taken=measurements_of(experiment),
                chosen=chosen,
            )
            followed = decays_of(versions, fit.parts, gains)
        others = [[] if k in followed else row for k, row in enumerate(fit.parts)]
        biases = predict(
            LightCones(whole[1], experiment.width, self.strings), others, self.window, self.state
        )
        return fit.parts, [followed.get(k, (None, bias)) for k, bias in enumerate(biases)], taken

    def _slots(
        self, found: Sequence[list[Outcome]], rates: np.ndarray
    ) -> tuple[list[np.ndarray], float]:
        """Each wall's measuring slots from its probes, and the standard error of their entries."""
        model = self.calibration.prior.model
        start, contrast = np.exp(-2 * rates[[model.preparation, model.readout]])
        pooled = [merged_counts([outcome.histogram for outcome in outcomes]) for outcomes in found]
        means = np.array([1 - 2 * (h.counts @ h.bits) / h.shots for h in pooled])
        slots, error, shots = [], 0.0, float(np.mean([h.shots for h in pooled] or [1]))
        for index, wall in enumerate(self.walls):
            own = means[[probe.wall == index for probe in self.probes]].reshape(
                -1, 2, 3, model.width
            )
            slot, error = learned_slots(
                ideal_slots(wall, model.width), own / contrast, shots, start
            )
            slots.append(slot)
        return slots, error

    def _reweighted(
        self,
        experiment: Experiment,
        wanted: list[PauliSum],
        rates: np.ndarray,
        readout: Readout,
        slots: list[np.ndarray],
    ) -> list[Brickwall]:
        """The wall with its η fitted again, if it is one wall and its γ is free."""
        if len(self.walls) != 1 or self.max_gamma is not None or not experiment.etas[:, 1].any():
            return self.walls
        model, (wall,) = self.calibration.prior.model, self.walls
        waits = [
            s.block(rates).noisy
            for s in model.layer_sites(WAIT, identities(model.width))[: model.width]
        ]
        unitary, measuring = branch_matrices(wall, waits, slots[0]).transpose(1, 0, 2, 3)
        blocks, varying = (
            blocks_at(self.channels(rates, [], []), rates),
            [o for o in wanted if len(o)],
        )
        loss = ObservablesLoss(
            blocks, readout, wall.layers, varying, shots=experiment.shots, window=self.window
        )

        def evaluate(eta: np.ndarray) -> tuple[float, np.ndarray]:
            logs, slopes = log_gammas(eta)
            value, by_matrix, by_log = loss(
                unitary + eta[:, None, None] * (measuring - unitary), logs
            )
            return math.log(value), (
                np.sum(by_matrix * (measuring - unitary), axis=(1, 2)) + by_log * slopes
            ) / value

        # A branch was drawn as often as its planned weight asked, so that may only triple.
        planned = wall.parameters[:, ETA]
        bounds = np.sort([0 * planned, 3 * planned], axis=0).T
        parameters = wall.parameters.copy()
        parameters[:, ETA] = minimize(
            evaluate, planned, jac=True, method="L-BFGS-B", bounds=bounds
        ).x
        return [replace(wall, parameters=parameters)]

    def to_json(self) -> dict[str, Any]:
        return {
            "calibration": self.calibration.to_json(),
            "segments": [
                [layers, euler_table(rounds).tolist()] for layers, rounds in self.segments
            ],
            "walls": [WallRecord.of(wall).model_dump() for wall in self.walls],
            "state": self.state.tolist(),
            "window": self.window,
            "max_gamma": self.max_gamma,
            "own": self.own,
            "strings": self.strings,
            "model_error": self.model_error,
        } | ({} if self.age is None else {"age": self.age.total_seconds()})

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Refit:
        return cls(
            Calibration.from_json(content["calibration"]),
            [
                CzCircuit(list(as_tuples(layers)), unitaries_of(angles))
                for layers, angles in content["segments"]
            ],
            [WallRecord(**wall).brickwall() for wall in content["walls"]],
            np.array(content["state"]),
            content["window"],
            content["max_gamma"],
            content.get("own", False),
            content.get("strings"),
            content.get("model_error", 0.0),
            timedelta(seconds=content["age"]) if "age" in content else None,
        )


def taken_in(experiment: Experiment, gain: float) -> Taken:
    """What the drawn settings of an experiment measure."""
    shares, logs = experiment.shares(), np.log(np.abs(experiment.etas).sum(axis=1))
    used = np.flatnonzero(
        usable_in(experiment, np.zeros((1, experiment.width), np.uint8), gain=gain)
    )

    def coverage(letters: np.ndarray) -> np.ndarray:
        return (
            shares
            @ usable_in(experiment, letters, gain=gain)
            * np.exp(-2 * ((letters > 0) @ experiment.cones) @ logs)
        )

    return Taken(np.array([experiment.groups[k].basis for k in used]), shares[used], coverage)


def measurements_of(experiment: Experiment) -> Measurements:
    """The bases of a folded denoiser's experiment, with the shares that they were drawn with."""
    pairs = zip(experiment.groups, experiment.shares(), strict=True)
    rows = [(group.basis, share, group.gain) for group, share in pairs if group.calibrates is None]
    return Measurements(*map(np.array, zip(*rows, strict=True)))

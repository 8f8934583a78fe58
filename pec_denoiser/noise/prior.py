"""What is believed of a device's rates before it is calibrated.

The belief is Gaussian, centred a little above the published errors. It is wide: its task is to fill
in what the data cannot tell, and to say how uncertain that is. A fit widens it if the data ask.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.circuits.twirls import Body, Layer, identities
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.rates import RateModel, rates_of
from pec_denoiser.operators.blocks import expected_errors
from pec_denoiser.operators.channels import on_pair, side_by_side
from pec_denoiser.operators.paulis import Z, transfer_matrix

#: Real errors over published ones. Gates in a layer have 1.3 (Heron) to 2.0 (Eagle) times their
#: listed error, by the calibration files of qiskit-ibm-runtime.
EXCESS = 1.5
#: The relative scatter of a gate's whole error, and that of all gates together. Learned models of
#: ibm_kyiv and ibm_hanoi scatter by 0.4 to 0.55 (Algorithmiq/tn-noise-learning).
_GATE_SCATTER, _CHIP_SCATTER = 0.5, 0.5
#: A rate of Z errors that nothing publishes, as a share of a gate's error: crosstalk is 5% to 15%
#: of all rates in those models, and detuning, static ZZ and over-rotations add to it.
_UNLISTED_Z = 0.05
#: The same for other errors on a qubit, and on a coupler without a gate, where few mechanisms
#: exist.
_UNLISTED, _UNLISTED_CROSSTALK = 0.02, 0.002
#: The errors that are assumed of a gate and of a readout where the device lists none or less.
_LEAST_GATE, _UNKNOWN = 1e-3, 0.01
#: Typical rates of a wrong start and of a joint flip, which no device lists.
_PREPARATION, _JOINT_FLIP = 0.002, 0.0005
#: The width of a fractional gate's entry rates, as a share of its error. That is what they are if
#: half of a random Pauli channel acts before the gate.
_ENTRY = 0.1
#: The width of its ε in radians. An error of 0.03 alone would be an infidelity of 0.0002.
TURN = 0.03

#: Rates of one kind are widened together.
Z_ERRORS, OTHER_ERRORS, Z_CROSSTALK, OTHER_CROSSTALK, ENTRIES, TURNS, FLIPS = range(7)


class Prior(NamedTuple):
    """Arrays with an entry for each rate of `model`, and one with an entry for each qubit.

    Attributes:
        published: the rate that the device's own figures imply.
        widths: its standard deviation, beside what it shares with its gate and the whole chip.
        rotations: the published error of an arbitrary one-qubit gate on each qubit. It is 0 if
            a file does not list it.
    """

    model: RateModel
    published: np.ndarray
    means: np.ndarray
    widths: np.ndarray
    rotations: np.ndarray = np.zeros(1)

    @property
    def typical(self) -> np.ndarray:
        """Rates to plan with. At the mean ε of 0, no basis would be chosen that can undo one."""
        rates, turns = self.means.copy(), self.model.turns()
        rates[turns] = self.widths[turns] * np.random.default_rng(0).choice([-1, 1], len(turns))
        return rates

    @property
    def kinds(self) -> np.ndarray:
        model = self.model
        kinds = np.full(model.size, FLIPS)
        for layer in model.layers:
            for site in model.layer_sites(layer, identities(model.width)):
                z_only = ~site.counts[:, [Z, 4 * Z][: len(site.qubits)]].any(axis=1)
                kinds[site.indices] = np.where(z_only, Z_ERRORS, OTHER_ERRORS) + 2 * site.crosstalk
        kinds[model.entries()], kinds[model.turns()] = ENTRIES, TURNS
        return kinds

    def factors(self) -> scipy.sparse.csc_array:
        """Columns b such that Σ b·bᵀ is the covariance that rates share."""
        model = self.model
        sites = (
            s for layer in model.layers for s in model.layer_sites(layer, identities(model.width))
        )
        groups = [(site.indices, _GATE_SCATTER) for site in sites if not site.crosstalk]
        groups += [(np.arange(model.preparation[0]), _CHIP_SCATTER)]
        rows = np.concatenate([indices for indices, _ in groups])
        columns = np.repeat(np.arange(len(groups)), [len(indices) for indices, _ in groups])
        values = np.concatenate([scatter * self.means[indices] for indices, scatter in groups])
        return scipy.sparse.csc_array((values, (rows, columns)), shape=(model.size, len(groups)))


def prior_of(model: RateModel, base: Noise, body_of: Callable[[Layer], Body]) -> Prior:
    """The prior around the noise `base`, for layers that run as `body_of` says."""
    device, published = base.device, np.zeros(model.size)
    pulses = [s for q in range(model.width) for s in device.gates.rotation((1.0, 1.0, 1.0), q)]
    gates = []
    for layer in model.layers:
        body = body_of(layer)
        blocks = {frozenset(b.qubits): b for b in base.blocks([*pulses, *body.steps])}
        for site in model.layer_sites(layer, identities(model.width)):
            if not site.crosstalk:
                block, frames = (
                    blocks[frozenset(site.qubits)],
                    map(transfer_matrix, body.after[list(site.qubits)]),
                )
                error, frame = block.noisy @ block.ideal.T, reduce(side_by_side, frames)
                error = error if len(error) == 4 else on_pair(error, block.qubits, site.qubits)
                published[site.indices] = rates_of(frame @ error @ frame.T, site)
                gates += [published[site.indices].sum()] * (len(site.qubits) == 2)
    contrasts = np.array([-2 * base.meter(qubit)[Z] for qubit in range(model.width)])
    published[model.readout] = -np.log(np.clip(contrasts, 1e-3, 1)) / 2

    gate = float(np.median(gates or [0]))
    gate = max(gate, _LEAST_GATE) if gate > 1e-12 else _UNKNOWN
    rotations = np.zeros(model.width)
    for block in base.blocks(pulses):
        rotations[list(block.qubits)] += expected_errors([block])
    kinds = Prior(model, published, published, published).kinds
    shares = np.array([_UNLISTED_Z, _UNLISTED, _UNLISTED_Z, _UNLISTED_CROSSTALK, 0, 0, 0])
    unlisted = gate * shares[kinds]
    unlisted[model.preparation], unlisted[model.joint_flips] = _PREPARATION, _JOINT_FLIP
    unlisted[model.readout] = np.where(published[model.readout] > 0, _PREPARATION, _UNKNOWN)
    # What is not listed is part of the excess, and is as uncertain as it is large.
    means = np.where(kinds == FLIPS, 1, (1 + EXCESS) / 2) * published + unlisted / 2
    widths = np.hypot(0.7 * published, 1.5 * unlisted)
    widths[model.entries()], widths[model.turns()] = _ENTRY * gate, TURN
    return Prior(model, published, means, widths, rotations)

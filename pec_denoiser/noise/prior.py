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
from pec_denoiser.noise.rates import RateModel, Site
from pec_denoiser.noise.readout import LEAST_CONTRAST
from pec_denoiser.operators.blocks import Block, expected_errors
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
#: The least error that is assumed of a two-qubit gate, and that of a gate or a readout with none
#: listed. FakeFez lists 0.002 for its best CZ, and 0.008 for its median readout.
_LEAST_GATE, _UNKNOWN = 1e-3, 0.01
#: The chance of starting in |1⟩, which no device lists apart: exp(−hf/kT) at 5 GHz and 40 mK.
_PREPARATION = 0.002
#: The width of a fractional gate's entry rates, as a share of its error. That is what they are if
#: half of a random Pauli channel acts before the gate.
_ENTRY = 0.1
#: The width of its ε in radians. An error of 0.03 alone would be an infidelity of 0.0002.
TURN = 0.03

# The rest are assumptions, on which little depends. Halving or doubling one moves the gate errors
# that 17,000 shots learn on 4 qubits by under 1% (tests/noise/test_prior.py).
#: As `_UNLISTED_Z`, for X and Y errors on a qubit, and on a coupler without a gate. Few mechanisms
#: flip a bit, and fewer flip two.
_UNLISTED, _UNLISTED_CROSSTALK = 0.02, 0.002
#: The rate at which two neighbours are misread together.
_JOINT_FLIP = 0.0005
#: The width of a single rate, over its published and over its unlisted part. A device publishes
#: only the sum of a gate's 15 rates, so each is about as uncertain as it is large.
_PUBLISHED_WIDTH, _UNLISTED_WIDTH = 0.7, 1.5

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
        return _kinds(self.model)

    def factors(self) -> scipy.sparse.csc_array:
        """Columns b such that Σ b·bᵀ is the covariance that rates share."""
        model = self.model
        groups = [(site.indices, _GATE_SCATTER) for site in _sites(model) if not site.crosstalk]
        groups += [(np.arange(model.preparation[0]), _CHIP_SCATTER)]
        rows = np.concatenate([indices for indices, _ in groups])
        columns = np.repeat(np.arange(len(groups)), [len(indices) for indices, _ in groups])
        values = np.concatenate([scatter * self.means[indices] for indices, scatter in groups])
        return scipy.sparse.csc_array((values, (rows, columns)), shape=(model.size, len(groups)))


def _sites(model: RateModel) -> list[Site]:
    return [s for layer in model.layers for s in model.layer_sites(layer, identities(model.width))]


def _kinds(model: RateModel) -> np.ndarray:
    kinds = np.full(model.size, FLIPS)
    for site in _sites(model):
        z_only = ~site.counts[:, [Z, 4 * Z][: len(site.qubits)]].any(axis=1)
        kinds[site.indices] = np.where(z_only, Z_ERRORS, OTHER_ERRORS) + 2 * site.crosstalk
    kinds[model.entries()], kinds[model.turns()] = ENTRIES, TURNS
    return kinds


def prior_of(model: RateModel, base: Noise, body_of: Callable[[Layer], Body]) -> Prior:
    """The prior around the noise `base`, for layers that run as `body_of` says."""
    rotation, kinds = base.device.gates.rotation, _kinds(model)
    pulses = [step for qubit in range(model.width) for step in rotation((1.0, 1.0, 1.0), qubit)]
    published, gate_errors = np.zeros(model.size), []
    for layer in model.layers:
        body = body_of(layer)
        blocks = {frozenset(b.qubits): b for b in base.blocks([*pulses, *body.steps])}
        for site in model.layer_sites(layer, identities(model.width)):
            if not site.crosstalk:
                published[site.indices] = _rates_at(site, blocks[frozenset(site.qubits)], body)
                gate_errors += [published[site.indices].sum()] * (len(site.qubits) == 2)
    contrasts = np.array([-2 * base.meter(qubit)[Z] for qubit in range(model.width)])
    published[model.readout] = -np.log(np.clip(contrasts, LEAST_CONTRAST, 1)) / 2
    rotations = np.zeros(model.width)
    for block in base.blocks(pulses):
        rotations[list(block.qubits)] += expected_errors([block])

    gate = float(np.median(gate_errors or [0]))
    gate = max(gate, _LEAST_GATE) if gate > 1e-12 else _UNKNOWN
    shares = np.array([_UNLISTED_Z, _UNLISTED, _UNLISTED_Z, _UNLISTED_CROSSTALK, 0, 0, 0])
    unlisted = gate * shares[kinds]
    unlisted[model.preparation], unlisted[model.joint_flips] = _PREPARATION, _JOINT_FLIP
    unlisted[model.readout] = np.where(published[model.readout] > 0, _PREPARATION, _UNKNOWN)
    # The excess is either more of the published errors or the unlisted ones. Each gets half.
    means = np.where(kinds == FLIPS, 1, (1 + EXCESS) / 2) * published + unlisted / 2
    widths = np.hypot(_PUBLISHED_WIDTH * published, _UNLISTED_WIDTH * unlisted)
    widths[model.entries()], widths[model.turns()] = _ENTRY * gate, TURN
    return Prior(model, published, means, widths, rotations)


def _rates_at(site: Site, block: Block, body: Body) -> np.ndarray:
    """The rates that give the Pauli twirl of a block's error, seen from behind its `body`."""
    error = block.noisy @ block.ideal.T
    error = error if len(error) == 4 else on_pair(error, block.qubits, site.qubits)
    frame = reduce(side_by_side, map(transfer_matrix, body.after[list(site.qubits)]))
    # A fully depolarizing gate would have infinite rates. The floor keeps them finite.
    logs = -np.log(np.maximum(np.diag(frame @ error @ frame.T), 1e-6)) / 2
    return np.maximum(np.linalg.lstsq(site.counts.T, logs)[0], 0)

"""Moving a denoiser that is the same along a chain to a longer chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.aliases import BackendLike
from pec_denoiser.analysis.chains import (
    WIDEST_SHORT_CHAIN,
    alike,
    bond_start,
    extrapolated_distance,
    shortened,
)
from pec_denoiser.analysis.channel import require_denoiser
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.inputs import split_input
from pec_denoiser.circuits.steps import Step, ideal_matrix, is_pair_gate, to_circuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.provenance import check_match
from pec_denoiser.denoisers.sampled.epsilon import Epsilon
from pec_denoiser.denoisers.sampled.fit import frobenius_denoiser
from pec_denoiser.denoisers.walls.brickwall import Bond, Brickwall
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.errors import InputError, warn
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import depolarizing
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, ideal_channels
from pec_denoiser.options import Options

#: The front has arrived once this share of an operator acts on the farthest qubit. A fully
#: scrambled operator has 3/4 of its weight there.
_ARRIVED = 0.1


def transfer(
    denoiser: Denoiser,
    circuit: QuantumCircuit,
    backend: BackendLike,
    *,
    layout: Sequence[int] | None = None,
    bond_dimension: int | None = None,
) -> Denoiser:
    """The denoiser for `circuit`, from one fitted for the same block on a shorter chain.

    The result's ε is that of the long chain. It comes from random probes up to 10 qubits. Beyond,
    it is extrapolated from three shorter chains, with `epsilon_error` as the uncertainty. Uneven
    noise on over 12 qubits takes a tensor network.

    Args:
        denoiser: a sampled denoiser, fitted to the Frobenius objective on at least 4 qubits, with
            the same parameters along each half layer.
        circuit: the fitted block or repeats of it, on an even number of qubits more. Qubits must be
            numbered along the chain.
        backend: the noise of the long chain.
        layout: the device's qubit for each of the circuit's.
        bond_dimension: compute ε with a tensor network of this size.

    Returns:
        A denoiser for the long chain, to use like a fitted one.

    Raises:
        InputError: if the denoiser or the circuit's gates vary along the chain, if the block is
            another, or if the backend has no such chain.

    Warns:
        MitigationWarning: if the noise is not that of the fit, or if correlations cross the fitted
            chain within one block.

    Examples:
        >>> from pec_denoiser import depolarizing, fit, transfer, trotter_circuit
        >>> backend = depolarizing(0.01)
        >>> short = fit(trotter_circuit(4, time=0.1, steps=1), backend, starts=1)
        >>> long = transfer(short, trotter_circuit(6, time=0.1, steps=1), backend)
        >>> len(short.walls[0].bonds), len(long.walls[0].bonds)
        (4, 6)
    """
    _require_uniform(denoiser)
    options = Options.read({"layout": layout, "bond_dimension": bond_dimension})
    device = Backend.of(backend)
    steps = split_input(read_steps(circuit))[1]
    fitted, width = denoiser.fitted_for, circuit.num_qubits
    short, count = len(fitted.qubits), len(fitted.circuit)
    if circuit.layout is not None:
        raise InputError("A transpiled circuit is no chain. Pass it untranspiled, with `layout`.")
    if width < short or (width - short) % 2:
        raise InputError(
            f"A denoiser fitted on {short} qubits moves to {short + 2}, {short + 4} and so on, "
            f"which keeps the pattern of even and odd bonds. This circuit has {width}: fit it "
            "anew."
        )

    cut_down = _shortened(steps, width, short)
    gates, block = sum(map(is_pair_gate, cut_down)), sum(fitted.two_qubit_gates)
    segments = count * max(gates // max(block, 1), 1)
    here = fitted.layout if fitted.backend == device.name else None
    compiled = partial(device.compile, segments=segments, fewest_gates=fitted.fewest_gates)
    small = compiled(_written(cut_down, short), layout=here)
    try:
        mismatches = check_match(fitted, small)
    except InputError:
        raise InputError(
            f"Cut down to {short} qubits, this circuit is not the one that the denoiser was fitted "
            "for. Only the width and the input state may differ: check the time, the steps, the "
            "couplings and the boundary, or fit anew."
        ) from None
    large = compiled(circuit, layout=options.layout)
    if large.ends != list(range(width)) or _pair_gates(large) != sum(map(is_pair_gate, steps)):
        raise InputError(
            f"{device.name} has no such chain of {width} qubits, and routing would break the "
            "pattern. Use an open chain, give a `layout`, or fit this circuit itself."
        )
    small, large = (replace(each, segments=each.segments[:count]) for each in (small, large))

    walls = [_widened(wall, short, width) for wall in denoiser.walls]
    moved = frobenius_denoiser(
        large, walls, lambda blocks: _distance(blocks, width, options.bond_dimension)
    )
    if not mismatches and not _same_noise(large, small):
        mismatches = [
            f"The noise along these {width} qubits is not that of the {short} in the fit. The new "
            "ε and the predicted bias count the mismatch; fit again to remove it."
        ]
    fronts = _front_warnings(steps, width, short, segments, count) if width > short else []
    warn([*mismatches, *fronts])
    return moved


def _require_uniform(denoiser: Denoiser) -> None:
    require_denoiser(denoiser)
    if denoiser.method != "sampled" or denoiser.objective != "frobenius":
        raise InputError(
            "This denoiser was fitted to observables on particular qubits, and cannot move. Fit "
            'one with method="sampled" and objective="frobenius".'
        )
    if len(denoiser.fitted_for.qubits) < 4:
        raise InputError("A chain of under 4 qubits has no bulk to repeat. Fit on a longer one.")


def _shortened(steps: Sequence[Step], width: int, short: int) -> list[Step]:
    found = shortened([step for step in steps if step.name != "delay"], width, short, ideal_matrix)
    if found is None:
        raise InputError(
            "The circuit's gates change along the chain, so no shorter chain has the same block. "
            "Fit this circuit itself."
        )
    return found


def _written(steps: Sequence[Step], width: int) -> QuantumCircuit:
    return to_circuit(steps, range(width), width, measure=False)


def _pair_gates(compiled: NoisyCircuit) -> int:
    return sum(segment.pair_gates for segment in compiled.segments)


def _same_noise(large: NoisyCircuit, small: NoisyCircuit) -> bool:
    long, brief = ([b for part in each.segment_blocks for b in part] for each in (large, small))
    return alike(long, large.width, brief, small.width, lambda block: block.noisy)


def _widened(wall: Brickwall, short: int, width: int) -> Brickwall:
    """Each half layer's one channel on all bonds of its parity."""
    ring = any(bond_start(bond, short) == short - 1 for bond in wall.bonds)
    layers: list[list[Bond]] = []
    rows = np.split(wall.parameters, np.cumsum([len(layer) for layer in wall.layers])[:-1])
    for layer, channels in zip(wall.layers, rows, strict=True):
        starts = sorted(bond_start(bond, short) for bond in layer)
        complete = bool(starts) and starts == [*range(starts[0] % 2, short - (not ring), 2)]
        if not complete or (channels != channels[0]).any():
            raise InputError(
                "The denoiser's channels differ along the chain, so it has no pattern to continue. "
                "Fit it with shared=True, on an open chain or a ring of even length."
            )
        bonds = [(q, (q + 1) % width) for q in range(starts[0], width - (not ring), 2)]
        turned = bond_start(layer[0], short) != layer[0][0]
        layers.append([(b, a) for a, b in bonds] if turned else bonds)
    parameters = np.repeat([row[0] for row in rows], [len(layer) for layer in layers], axis=0)
    return Brickwall(layers, parameters, wall.ansatz, shared=True)


def _distance(
    blocks: list[Block], width: int, bond_dimension: int | None
) -> tuple[float, float, float | None]:
    """ε, its error, and the weight that a tensor network discarded."""
    if (
        bond_dimension is None
        and width > WIDEST_SHORT_CHAIN
        and (found := extrapolated_distance(blocks, width))
    ):
        return *found, None
    return Epsilon(width, np.random.default_rng(0), bond_dimension).distance(blocks)


def _front_warnings(
    steps: Sequence[Step], width: int, short: int, segments: int, count: int
) -> list[str]:
    """A denoiser undoes one segment, so the spread within a segment counts, not that of a stack."""
    size = min(short, WIDEST_SHORT_CHAIN - short % 2)
    circuit = _written(_shortened(steps, width, size), size)
    ideal = Backend(depolarizing(0)).compile(circuit, segments=segments)
    share = max(_far_share(blocks, size) for blocks in ideal.segment_blocks[:count])
    if share < _ARRIVED:
        return []
    verdict = "outgrows" if size == short else "may outgrow"
    return [
        f"The correlation front {verdict} the {short} qubits that the denoiser was fitted on: "
        f"within one block, {share:.0%} of an operator reaches {size // 2} qubits away. The fit "
        "has seen finite-size effects, so judge the transferred denoiser by its new ε and by "
        "`plan`, or fit on a longer chain or a shorter time."
    ]


def _far_share(blocks: Sequence[Block], width: int) -> float:
    """How much of X, Y or Z on the middle qubit comes to act on qubit 0, at most."""
    vectors = np.zeros((3, 4**width), np.float32)
    vectors[range(3), np.arange(1, 4) * 4 ** (width // 2)] = 1
    images = Propagator(ideal_channels(blocks), width, np.float32).apply(vectors, overwrite=True)
    weights = np.square(images).reshape(3, -1, 4).sum(axis=1, dtype=np.float64)
    return float(weights[:, 1:].sum(axis=1).max())

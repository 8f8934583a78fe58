"""What gate-wise probabilistic error cancellation would cost, for the planner to compare with."""

import numpy as np

from pec_denoiser.error_budget import ErrorBudget
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import COMMUTES
from pec_denoiser.planning.choice import Choice
from pec_denoiser.planning.forecast import Forecast, forecast_of


def _log_gamma(block: Block) -> float:
    """The cost of inverting a block's noise once it has been Pauli-twirled."""
    if not block.reversible:
        return 0.0
    fidelities = np.einsum("ij,ij->i", block.noisy, block.ideal)
    signs = COMMUTES / 4 if len(block.qubits) == 1 else np.kron(COMMUTES, COMMUTES) / 16
    return float(np.log(np.abs(signs @ (1 / np.where(fidelities == 0, 1e-30, fidelities))).sum()))


def gatewise_forecast(choice: Choice) -> Forecast:
    """Unbiased, with γ taken over each observable's light cone. PEC needs the calibration too."""
    problem, shots = choice.chosen.problem, choice.shots
    blocks = problem.compiled.blocks()
    logs = [_log_gamma(block) for block in blocks]
    gammas = np.ones(len(problem.observables))
    for index, operator in enumerate(problem.operators):
        active, total = set(operator.support), 0.0
        for block, log in zip(blocks[::-1], logs[::-1], strict=True):
            if not active.isdisjoint(block.qubits):
                active.update(block.qubits)
                total += log
        readout = spreads(problem.compiled.readout.scores, operator.letters).max(initial=1.0)
        gammas[index] = np.exp(min(total, 100.0)) * np.sqrt(readout)
    plain, calibration = choice.plain.allocation(shots), choice.allocation.calibration
    # The shots that are left to measure with, beside the calibration.
    left = choice.allocation.shots * (1 - calibration.sequences.sum())
    factors, zeros = gammas * np.sqrt(shots / left if left else 1), np.zeros_like(gammas)
    return forecast_of(
        problem,
        shots,
        ErrorBudget(
            shots=factors * plain.stds,
            calibration=zeros,
            fit=zeros,
            truncation=zeros,
            noise_model=zeros,
        ),
        factors * plain.scales,
        choice.tolerance,
        method="gate-wise PEC",
        description="gate-wise PEC",
        circuits=max(plain.circuits, round(shots * (1 - 1 / gammas.max()))),
        gammas=gammas,
    )

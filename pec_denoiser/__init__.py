"""Noise-free expectation values by compressed probabilistic error cancellation.

The public names load on first use, so that the command starts without importing Qiskit.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pec_denoiser.analysis.transfer import transfer
    from pec_denoiser.api import fit, mitigate, plan, submit
    from pec_denoiser.circuits.trotter import trotter_circuit
    from pec_denoiser.denoisers.base import Denoiser
    from pec_denoiser.errors import ExecutionError, InputError, MitigationWarning
    from pec_denoiser.estimator import Estimator
    from pec_denoiser.noise.depolarizing import depolarizing
    from pec_denoiser.noise.learned import learning_layers, with_learned_noise
    from pec_denoiser.planning.plan import Plan
    from pec_denoiser.result import Result
    from pec_denoiser.runs.run import Run

__version__ = "0.1.0"

_HOMES = {
    "Denoiser": "denoisers.base",
    "Estimator": "estimator",
    "ExecutionError": "errors",
    "InputError": "errors",
    "MitigationWarning": "errors",
    "Plan": "planning.plan",
    "Result": "result",
    "Run": "runs.run",
    "depolarizing": "noise.depolarizing",
    "fit": "api",
    "learning_layers": "noise.learned",
    "mitigate": "api",
    "plan": "api",
    "submit": "api",
    "transfer": "analysis.transfer",
    "trotter_circuit": "circuits.trotter",
    "with_learned_noise": "noise.learned",
}

__all__ = [
    "Denoiser",
    "Estimator",
    "ExecutionError",
    "InputError",
    "MitigationWarning",
    "Plan",
    "Result",
    "Run",
    "depolarizing",
    "fit",
    "learning_layers",
    "mitigate",
    "plan",
    "submit",
    "transfer",
    "trotter_circuit",
    "with_learned_noise",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pec_denoiser' has no attribute '{name}'")
    return getattr(import_module(f"pec_denoiser.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

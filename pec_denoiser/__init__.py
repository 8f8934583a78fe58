"""Noise-free expectation values by compressed probabilistic error cancellation.

The public names load on first use, so that the command starts without importing Qiskit.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pec_denoiser.api.estimator import Estimator
    from pec_denoiser.api.functions import fit, mitigate, plan
    from pec_denoiser.api.planning import Plan
    from pec_denoiser.api.results import Result
    from pec_denoiser.api.reuse import transfer
    from pec_denoiser.api.runs import Run, submit
    from pec_denoiser.denoiser.table import Denoiser
    from pec_denoiser.errors import InputError, MitigationWarning
    from pec_denoiser.model.compiled import learning_layers
    from pec_denoiser.model.learned import with_learned_noise
    from pec_denoiser.model.noise import depolarizing
    from pec_denoiser.model.trotter import trotter_circuit

__version__ = "0.1.0"

_HOMES = {
    "Denoiser": "denoiser.table",
    "Estimator": "api.estimator",
    "InputError": "errors",
    "MitigationWarning": "errors",
    "Plan": "api.planning",
    "Result": "api.results",
    "Run": "api.runs",
    "depolarizing": "model.noise",
    "fit": "api.functions",
    "learning_layers": "model.compiled",
    "mitigate": "api.functions",
    "plan": "api.functions",
    "submit": "api.runs",
    "transfer": "api.reuse",
    "trotter_circuit": "model.trotter",
    "with_learned_noise": "model.learned",
}

__all__ = [
    "Denoiser",
    "Estimator",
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

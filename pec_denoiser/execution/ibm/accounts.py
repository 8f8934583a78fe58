"""Backends by name: IBM's snapshots, and its devices through Qiskit's saved account."""

from __future__ import annotations

from typing import Any

from pec_denoiser._util.ibm_account import device_backend, nearest_name
from pec_denoiser.errors import InputError


def named_backend(name: str, *, fractional: bool | None = None, account: str | None = None) -> Any:
    """The backend called `name`, in any letter case: "fake_fez" or "ibm_fez".

    Args:
        fractional: whether to use `rzz` at any angle. By default, wherever the device offers it.
        account: the name of a saved Qiskit account, if not the default one.
    """
    wanted = name.strip().lower().replace("-", "_").replace(" ", "_")
    if wanted.startswith(("ibm_", "test_")):
        return device_backend(wanted, fractional=fractional, account=account)
    fakes = fake_backends()
    spellings = {known.replace("_", ""): known for known in fakes}
    found = spellings.get(wanted.replace("_", "").removesuffix("v2"))
    if found is None:
        raise InputError(
            f"There is no backend '{name}'. {nearest_name(wanted, fakes, 'fake_')}Simulated "
            "snapshots are named like 'fake_fez', and IBM's devices like 'ibm_fez'."
        )
    backend = fakes[found]()
    if fractional and "rzz" not in backend.target:
        raise InputError(f"{found} has no fractional gates. Leave `fractional` out.")
    return backend


def fake_backends() -> dict[str, type]:
    """The class of each snapshot that Qiskit ships, by its name."""
    from qiskit_ibm_runtime import fake_provider

    classes = (item for item in vars(fake_provider).values() if isinstance(item, type))
    names = {getattr(item, "backend_name", None): item for item in classes}
    return {name: item for name, item in names.items() if isinstance(name, str)}

"""IBM's backends by name: its snapshots, and its devices through Qiskit's saved account.

The token stays inside Qiskit's client. Only the account's name and the instance are ever kept.
"""

import difflib
import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from pec_denoiser._util.causes import cause_of
from pec_denoiser._util.ibm_client import instance_of, limit_waiting
from pec_denoiser.errors import ExecutionError, InputError

_accounts: WeakKeyDictionary[Any, str | None] = WeakKeyDictionary()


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
            f"There is no backend '{name}'. {_nearest_name(wanted, fakes, 'fake_')}Simulated "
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


def device_backend(
    name: str,
    *,
    fractional: bool | None,
    account: str | None,
    instance: str | None = None,
    calibration_id: str | None = None,
) -> Any:
    """One of IBM's devices, through a saved account."""
    from qiskit.providers.exceptions import QiskitBackendNotFoundError
    from qiskit_ibm_runtime.exceptions import IBMInputValueError

    with connected(name, account, instance) as service:
        find = functools.partial(service.backend, name, calibration_id=calibration_id)
        try:
            backend = find(use_fractional_gates=fractional is not False)
        except IBMInputValueError:
            if fractional:
                raise InputError(
                    f"{name} has no fractional gates. Leave `fractional` out."
                ) from None
            backend = find(use_fractional_gates=False)
        except QiskitBackendNotFoundError:
            offered = sorted(known.name for known in service.backends())
            if calibration_id is not None and name in offered:
                raise InputError(
                    f"IBM does not serve the calibration '{calibration_id}' of {name}. Get the "
                    "backend again, with another calibration_id or with none."
                ) from None
            raise InputError(
                f"Your IBM account has no backend '{name}'. {_nearest_name(name, offered, 'ibm_')}"
                f"It offers: {', '.join(offered) or 'none, or IBM did not answer'}."
            ) from None
        backend.properties()
    _accounts[backend] = account
    return backend


@contextmanager
def connected(name: str, account: str | None, instance: str | None) -> Iterator[Any]:
    """The service of a saved account. Any failure to reach the device `name` is explained."""
    import qiskit_ibm_runtime
    from qiskit.exceptions import QiskitError
    from qiskit_ibm_runtime.accounts import AccountNotFoundError

    try:
        service = qiskit_ibm_runtime.QiskitRuntimeService(name=account, instance=instance)
        limit_waiting(service)
        yield service
    except AccountNotFoundError:
        which = f"named '{account}'" if account else "at all"
        raise InputError(
            f"{name} is an IBM device, and Qiskit has no saved account {which}. Save one with "
            "QiskitRuntimeService.save_account(token=..., instance=...), or try the simulated "
            f"'fake_{name.partition('_')[2]}' first."
        ) from None
    except (QiskitError, OSError) as error:
        raise ExecutionError(
            f"Cannot reach {name}: {cause_of(error)}. Check the network and the saved account."
        ) from None


def account_of(backend: Any) -> str | None:
    """The name of the saved account that `named_backend` used, if it was not the default."""
    return _accounts.get(backend)


def reconnection(backend: Any) -> Callable[[], Any]:
    """Gives one of IBM's backends again, through the saved account."""
    return functools.partial(
        device_backend,
        backend.name,
        fractional="rzz" in backend.target,
        account=account_of(backend),
        instance=instance_of(backend),
        calibration_id=backend.calibration_id,
    )


class Reconnecting:
    """Takes the place of one of IBM's backends in a pickle, and is unpickled as that backend."""

    def __init__(self, backend: Any) -> None:
        self.backend = backend

    def __reduce__(self) -> tuple[Callable[[], Any], tuple[()]]:
        return reconnection(self.backend), ()


def _nearest_name(word: str, names: Iterable[str], prefix: str) -> str:
    """A sentence that suggests the backend which a misspelt name meant, if any is near."""
    stems = {name.removeprefix(prefix): name for name in names}
    near = difflib.get_close_matches(word.rpartition("_")[2].removeprefix("fake"), stems, n=1)
    return f"Did you mean '{stems[near[0]]}'? " if near else ""

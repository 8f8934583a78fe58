"""A backend as it was at the fit, in a form that a run directory can hold."""

import json
from contextlib import suppress
from datetime import date
from typing import Any

from pec_denoiser._util.ibm_account import account_of, connected, device_backend, fake_backends
from pec_denoiser._util.ibm_client import backend_from, instance_of
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.targets import target_digest
from pec_denoiser.errors import InputError, warn
from pec_denoiser.execution.imperfect.device import ImperfectDevice, from_recipe
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import Depolarizing
from pec_denoiser.noise.learned import LearnedBackend
from pec_denoiser.runs.directory import Damaged, RunDirectory

#: The configuration and the properties that IBM published for the device.
_FILE = "calibration.json"
#: The maps of `with_learned_noise`.
_LEARNED = "learned.json"


def kind_of(backend: Backend) -> str:
    """One of "ibm" and "device", which are real, and "depolarizing", "fake" and "other"."""
    if backend.remote:
        return "ibm" if backend.ibm else "device"
    if isinstance(backend.source, Depolarizing):
        return "depolarizing"
    fake = type(backend.source).__module__.startswith("qiskit_ibm_runtime.fake_provider")
    return "fake" if fake else "other"


def keep(backend: Backend, device: Device, directory: RunDirectory) -> dict[str, Any]:
    """Describe `backend` for `restore`. IBM's published data go into a file of their own."""
    kind, source = kind_of(backend), backend.source
    facts: dict[str, Any] = {"kind": kind, "name": device.name, "qubits": list(device.qubits)}
    facts |= {"calibrated": device.calibrated, "learned": has_learned_maps(backend)}
    if isinstance(backend, LearnedBackend):
        directory.write(_LEARNED, {"layers": backend.to_json()})
    if isinstance(source, ImperfectDevice) and source.recipe["backend"] is not None:
        facts["recipe"] = source.recipe
    if kind == "depolarizing":
        facts["p"] = source.p
    elif kind == "device":
        facts["published"] = target_digest(source.target, device.qubits)
    elif kind == "ibm":
        data = {"configuration": source.configuration(), "properties": backend.properties}
        directory.write(_FILE, json.loads(json.dumps(data, default=_plain)))
        facts |= {"account": account_of(source), "instance": instance_of(source)}
        facts |= {"calibration_id": source.calibration_id, "fractional": "rzz" in source.target}
    return facts


def has_learned_maps(backend: Backend | None) -> bool:
    """Whether learned maps were attached to the backend."""
    return isinstance(backend, LearnedBackend)


def restore(kept: dict[str, Any], directory: RunDirectory, given: Backend | None) -> Backend | None:
    """The backend, without any network. None if only its user can give it again.

    Args:
        given: the user's backend as it is now. Its learned maps are carried over, and IBM's gives
            way to the stored data.
    """
    if given is not None and not given.ibm and (has_learned_maps(given) or not kept.get("learned")):
        return given
    source = _source(kept, directory) if given is None or given.ibm else given.source
    if source is None:
        return None
    if isinstance(given, LearnedBackend):
        return LearnedBackend.from_json(source, given.to_json())
    if not kept.get("learned"):
        return Backend(source)
    if not directory.has(_LEARNED):  # Version 0.1 did not store the maps.
        return None
    with directory.reading(_LEARNED):
        return LearnedBackend.from_json(source, directory.read(_LEARNED)["layers"])


def _source(kept: dict[str, Any], directory: RunDirectory) -> Any:
    if "recipe" in kept:
        return from_recipe(kept["recipe"])
    if kept["kind"] == "depolarizing":
        return Depolarizing(kept["p"])
    if kept["kind"] == "fake" and kept["name"] in fake_backends():
        return fake_backends()[kept["name"]]()
    if kept["kind"] != "ibm":
        return None
    with directory.reading(_FILE):
        return backend_from(directory.read(_FILE))


def reconnect(kept: dict[str, Any], directory: RunDirectory, given: Any) -> Any:
    """The IBM backend through which a run's jobs are reached: `given`, if it can see them."""
    where = {"instance": kept["instance"], "calibration_id": kept.get("calibration_id")}
    # Jobs are visible only from their own instance.
    if given is not None and instance_of(given) == kept["instance"]:
        if given.calibration_id != kept.get("calibration_id", given.calibration_id):
            raise InputError(
                f"The run in {directory} has calibration_id={kept['calibration_id']!r}, and the "
                f"backend given has {given.calibration_id!r}. Give a backend with the run's own, "
                "or use another directory."
            )
        return given
    name, account = kept["name"], kept["account"]
    with suppress(InputError):
        return device_backend(name, fractional=kept["fractional"], account=account, **where)
    # The device may be retired, and its jobs still be there. A bad account fails again here.
    with connected(name, account, kept["instance"]) as service, directory.reading(_FILE):
        return backend_from(directory.read(_FILE), service, **where)


def fitted_properties(directory: RunDirectory) -> Any:
    """The `BackendProperties` that a run at IBM was fitted to; None if their file is damaged."""
    try:
        with directory.reading(_FILE):
            return backend_from(directory.read(_FILE)).properties()
    except Damaged as error:
        warn([f"{error} Until then, a change of the device's published data goes unnoticed."])
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value.to_dict() if hasattr(value, "to_dict") else value.tolist()

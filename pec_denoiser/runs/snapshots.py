"""A backend as it was at the fit, in a form that a run directory can hold."""

from __future__ import annotations

import copy
import json
from datetime import date
from functools import cached_property
from typing import Any

from pec_denoiser._util.ibm_account import account_of, connected
from pec_denoiser.circuits.device import Device
from pec_denoiser.execution.ibm.accounts import fake_backends
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import Depolarizing
from pec_denoiser.runs.directory import RunDirectory

_FILE = "calibration.json"


def keep(backend: Backend | None, device: Device, directory: RunDirectory) -> dict[str, Any]:
    """Describe `backend` for `restore`. A device's calibration goes into a file of its own."""
    facts: dict[str, Any]
    facts = {"name": device.name, "qubits": list(device.qubits), "calibrated": device.calibrated}
    facts["learned"] = has_own_noise(backend)
    source = None if backend is None else backend.source
    if isinstance(source, Depolarizing):
        return {"kind": "depolarizing", "p": source.p, **facts}
    if backend is not None and backend.remote and not backend.ibm:
        return {"kind": "device", **facts}
    if backend is not None and backend.ibm:
        assert source is not None
        data = {
            "configuration": source.configuration().to_dict(),
            "properties": backend.properties.to_dict(),
        }
        directory.write(_FILE, json.loads(json.dumps(data, default=_plain)))
        return {
            "kind": "ibm",
            "account": account_of(source),
            "instance": source._instance,
            "calibration_id": source.calibration_id,
            "fractional": "rzz" in source.target,
            **facts,
        }
    if type(source).__module__.startswith("qiskit_ibm_runtime.fake_provider"):
        return {"kind": "fake", **facts}
    return {"kind": "other", **facts}


def has_own_noise(backend: Backend | None) -> bool:
    """Whether noise was attached to the backend, as learned maps are. No file holds that."""
    return backend is not None and type(backend) is not Backend


def restore(kept: dict[str, Any], directory: RunDirectory, given: Backend | None) -> Backend | None:
    """The backend, without any network. None if it had noise that only its user can give again.

    Args:
        given: the user's backend as it is now, whose own noise is carried over.
    """
    if kept.get("learned") and given is None:
        return None
    source = _source(kept, directory)
    if source is None or given is None:
        return source and Backend(source)
    rebased = copy.copy(given)
    for name in list(vars(rebased)):
        if isinstance(getattr(type(rebased), name, None), cached_property):
            delattr(rebased, name)
    Backend.__init__(rebased, source)
    return rebased


def _source(kept: dict[str, Any], directory: RunDirectory) -> Any:
    if kept["kind"] == "depolarizing":
        return Depolarizing(kept["p"])
    if kept["kind"] == "fake" and kept["name"] in fake_backends():
        return fake_backends()[kept["name"]]()
    if kept["kind"] != "ibm":
        return None
    with directory.reading(_FILE):
        return _described(directory, None, _Stored(directory.read(_FILE)["properties"]))


def unlisted_device(kept: dict[str, Any], directory: RunDirectory) -> Any:
    """A run's device as it was described then, but connected. Its jobs outlive its listing."""
    with connected(kept["name"], kept["account"], kept["instance"]) as service:
        client = service._get_api_client(kept["instance"])
    facts = {"instance": kept["instance"], "calibration_id": kept.get("calibration_id")}
    with directory.reading(_FILE):
        return _described(directory, service, client, **facts)


def _described(directory: RunDirectory, service: Any, client: Any, **facts: Any) -> Any:
    from qiskit_ibm_runtime import IBMBackend
    from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data

    stored = directory.read(_FILE)["configuration"]
    configuration = configuration_from_server_data(stored, use_fractional_gates=None)
    device = IBMBackend(configuration, service, client, **facts)
    device.options.use_fractional_gates = None
    return device


def calibration(directory: RunDirectory) -> Any:
    """The `BackendProperties` that a run on a device was fitted to."""
    from qiskit_ibm_runtime.utils.backend_decoder import properties_from_server_data

    with directory.reading(_FILE):
        return properties_from_server_data(directory.read(_FILE)["properties"], None)


class _Stored:
    """Takes the place of IBM's client, and answers with the stored calibration."""

    def __init__(self, properties: dict[str, Any]) -> None:
        self._text = json.dumps(properties)

    def backend_properties(self, *_: Any, **__: Any) -> dict[str, Any]:
        return json.loads(self._text)


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value.to_dict() if hasattr(value, "to_dict") else value.tolist()

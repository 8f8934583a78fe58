"""Requests to IBM through Qiskit's Runtime client.

This is the only module that uses the client's private names, so a new release of it can break
nothing else. Qiskit's client is slow to import, and is imported where it is needed.
"""

import copy
import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from qiskit.exceptions import QiskitError

from pec_denoiser._util.causes import cause_of
from pec_denoiser.errors import Unfinished

T = TypeVar("T")
#: The seconds that a request waits for a connection, and then for each part of the answer.
TIMEOUT = (5.0, 60.0)
#: The seconds to wait before each new try, after a 429, a 5xx or a lost connection.
PAUSES: Sequence[float] = (2, 5, 15, 30, 60, 60)
#: How many jobs are asked for in one request.
_PAGE = 100


class Client:
    """A connection of our own to a backend's instance. The user's objects stay as they are.

    Attributes:
        backend: a copy of the user's, whose requests go through this connection.
    """

    def __init__(self, backend: Any) -> None:
        service, instance = copy.copy(backend.service), instance_of(backend)
        self._api = service._active_api_client = service._create_new_cloud_api_client(instance)
        service._api_clients = service._api_clients | {instance: self._api}
        _limit_waiting(self._api)
        # Qiskit repeats a POST after a 5xx, which pays twice if the first was accepted.
        http, jobs = self._api._session, f"{self._api._session.base_url}/jobs"
        http.mount(jobs, type(http.get_adapter(jobs))(max_retries=0))
        self.backend = object.__new__(type(backend))
        vars(self.backend).update(vars(backend), _service=service, _api_client=self._api)

    def devices(self) -> list[str]:
        return [device["name"] for device in retrying(self._api.list_backends)]

    def plan(self) -> str | None:
        """The name of the instance's plan, such as "open", if IBM tells it."""
        with suppress(QiskitError, OSError):
            plans = {entry["crn"]: entry["plan"] for entry in self.backend.service.instances()}
            return plans.get(instance_of(self.backend))
        return None

    def tagged(self, tag: str) -> dict[str, list[str]]:
        """The id and the tags of all jobs with `tag`, the oldest first.

        `service.jobs` trusts the count in IBM's answer: it never ends if that is too high, and
        may miss jobs if it is too low. Here the list ends with a page that holds nothing new.
        """
        found: dict[str, list[str]] = {}
        page = functools.partial(self._api.jobs_get, limit=_PAGE, job_tags=[tag], descending=False)
        while True:
            jobs = retrying(functools.partial(page, skip=len(found)))["jobs"] or []
            new = {job["id"]: job.get("tags") or [] for job in jobs if job["id"] not in found}
            if not new:
                return found
            found |= new

    def state(self, job_id: str) -> dict[str, Any] | None:
        """A job's `status`, `reason` and `reason_code`; None if IBM does not know the job."""
        described = retrying(lambda: self._api.job_get(job_id), none_if=(404,))
        return described and described["state"]

    def last_words(self, job_id: str) -> str | None:
        """The last line that a failed job has left in place of its result."""
        with suppress(QiskitError, OSError):
            return self._api.job_results(job_id).strip().rpartition("\n")[2]
        return None

    def job(self, job_id: str) -> Any:
        """Qiskit's object. `service.job` would look the device up without its `calibration_id`."""
        from qiskit_ibm_runtime import RuntimeJobV2

        return RuntimeJobV2(self.backend, self._api, job_id, "executor", self.backend.service)

    def takes_jobs(self, session: Any) -> bool:
        told = retrying(lambda: self._api.session_details(session.session_id))
        return bool(told.get("accepting_jobs")) and told.get("state") != "closed"


def retrying(request: Callable[[], T], *, none_if: Sequence[int] = (), remedy: str = "") -> T:
    """Make a request that is safe to repeat, and repeat it after a temporary failure.

    Args:
        none_if: HTTP statuses that mean that there is no such thing. The answer is then None.
        remedy: what the user can do if IBM refuses the request.
    """
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except (QiskitError, OSError) as error:
            status = http_status(error)
            if status in none_if:
                return None  # type: ignore[return-value]
            if is_refusal(status) and status != 429:
                raise Unfinished(
                    f"IBM refused a request: {cause_of(error)}. Nothing is lost. "
                    + ((status != 401 and remedy) or "Check the account and its instance.")
                ) from None
            if (pause := next(pauses, None)) is None:
                raise Unfinished(
                    f"IBM did not serve a request: {cause_of(error)}. Nothing is lost. Check the "
                    "network, and try again."
                ) from None
            time.sleep(pause)


def http_status(error: BaseException | None) -> int:
    """The status behind one of the client's errors; -1 if there was no answer."""
    from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError

    while error is not None:
        if isinstance(error, IBMNotAuthorizedError):
            return 401
        if getattr(error, "status_code", -1) > 0:
            return error.status_code  # type: ignore[attr-defined]
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    return -1


def is_refusal(status: int) -> bool:
    """Whether the service said no, so that the request certainly had no effect."""
    return 400 <= status < 500 and status != 408


def instance_of(backend: Any) -> str:
    return backend._instance


def limit_waiting(service: Any) -> None:
    """Give a timeout to every request of a service that we made. It would wait for ever."""
    for api in service._get_api_clients().values():
        _limit_waiting(api)


def _limit_waiting(api: Any) -> None:
    api._session.request = functools.partial(_timed_request, api._session)


def _timed_request(http: Any, *arguments: Any, timeout: Any = None, **options: Any) -> Any:
    return type(http).request(http, *arguments, timeout=timeout or TIMEOUT, **options)


def backend_from(published: dict[str, Any], service: Any = None, **where: Any) -> Any:
    """A backend from its stored "configuration" and "properties".

    Args:
        service: through which its jobs are reached. Without one, it answers from `published`.
        where: its `instance` and `calibration_id`.
    """
    from qiskit_ibm_runtime import IBMBackend
    from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data

    api: Any = _Offline(published["properties"])
    if service is not None:
        api = service._get_api_client(where["instance"])
    described = configuration_from_server_data(
        published["configuration"], use_fractional_gates=None
    )
    backend = IBMBackend(described, service, api, **where)
    backend.options.use_fractional_gates = None
    return backend


class _Offline(NamedTuple):
    """Takes the place of IBM's client, and answers with the stored properties."""

    properties: dict[str, Any]

    def backend_properties(self, *_: Any, **__: Any) -> dict[str, Any]:
        return copy.deepcopy(self.properties)

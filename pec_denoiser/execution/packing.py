"""The jobs that a workload makes on a backend, and their QPU time. Nothing is sent here."""

from typing import Any

import numpy as np

from pec_denoiser.circuits.binding import bytes_of, discarded
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.execution.batching import Packing, batched
from pec_denoiser.execution.ibm.packing import REP_DELAY, pack
from pec_denoiser.execution.limits import Limits, member
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options


def packing_for(backend: Backend, workload: Workload, seed: int, first: int = 0) -> Packing | None:
    """The jobs for the circuits from index `first` on. None for a simulator.

    One of IBM's fake devices has the jobs of the real one. A rehearsal of one has jobs of its own,
    among which the real device's QPU time is shared out.
    """

    def at_ibm(configuration: Any) -> Packing:
        delay = getattr(configuration, "default_rep_delay", None)
        return pack(workload, seed, first=first, rep_delay=REP_DELAY if delay is None else delay)

    fake = not backend.remote and workload.device.calibrated and workload.device.timing
    if backend.ibm or fake:
        return at_ibm(member(backend.source, "configuration"))
    if not backend.remote:
        return None
    shots = [0] * first + workload.shots[first:]
    chunks = batched(shots, Limits.of(backend.source), ordered=any(workload.twirls))
    if chunks and rehearses_ibm(backend):
        done = np.cumsum([0, *(chunk.total for chunk in chunks)])
        real = at_ibm(backend.source.ibm_configuration)
        times, size = np.rint(real.seconds * done / done[-1]), bytes_of(real.circuits)
        del real
        discarded(size)
        chunks = [c._replace(seconds=int(s)) for c, s in zip(chunks, np.diff(times), strict=True)]
    return Packing(first, chunks, [])


def rehearses_ibm(backend: Backend) -> bool:
    """Whether it is `imperfect` of one of IBM's devices."""
    return getattr(backend.source, "__dict__", {}).get("ibm_configuration") is not None


def unkept_options(options: Options, backend: Backend, *, timed: bool) -> dict[str, str]:
    """The options that a device cannot honour, with messages. `timed`: its QPU time is known."""
    found = {}
    if backend.remote and not backend.ibm:
        if options.max_qpu_seconds is not None and not timed:
            found["max_qpu_seconds"] = (
                f"{backend.name} does not tell its QPU time, so max_qpu_seconds cannot be kept and "
                "nothing is sent with it. Leave it out, and cap the cost with shots or max_shots."
            )
        if options.mode in ("batch", "session"):
            found["mode"] = (
                f'mode="{options.mode}" is for IBM alone. {backend.name} gets plain jobs.'
            )
    return found

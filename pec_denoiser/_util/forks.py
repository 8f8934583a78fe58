"""Keeping a forked process usable: it inherits its parent's locks, but not its threads."""

import functools
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable


def after_fork(function: Callable[[], None]) -> Callable[[], None]:
    """Call `function` in every forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


@after_fork
def _keep_qiskit_serial() -> None:
    """Qiskit's Rust code would wait forever for the threads that it started in the parent.

    This is the switch that Qiskit sets in its own forked workers.
    """
    os.environ["QISKIT_IN_PARALLEL"] = "TRUE"
    os.environ.pop("QISKIT_FORCE_THREADS", None)


# The package may be imported for the first time in a worker that is already forked.
if multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork":
    _keep_qiskit_serial()


@after_fork
def _free_cached_properties() -> None:
    """Before Python 3.12 each has a lock, which another thread may have held during the fork."""
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pec_denoiser.")]
    classes = {item for m in modules for item in vars(m).values() if type(item) is type}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, functools.cached_property) and hasattr(member, "lock"):
            member.lock = threading.RLock()

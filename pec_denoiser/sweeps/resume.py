"""Computing only what a directory does not hold yet."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from pec_denoiser._util.tasks import run_tasks

Key = TypeVar("Key")
Task = TypeVar("Task")
Value = TypeVar("Value")


def load_or_compute(
    tasks: Mapping[Key, Task],
    compute: Callable[[Task], Value],
    load: Callable[[Key], Value],
    save: Callable[[Key, Value], None],
    stage: str,
) -> dict[Key, Value]:
    """Each task's value. What `load` finds missing or damaged is computed, and saved at once."""
    found, missing = {}, []
    for key in tasks:
        try:
            found[key] = load(key)
        except (ValueError, LookupError, TypeError):
            missing.append(key)
    values = run_tasks(compute, [tasks[key] for key in missing], stage) if missing else []
    for value, key in zip(values, missing, strict=True):
        save(key, value)
        found[key] = value
    return found

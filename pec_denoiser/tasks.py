"""Independent tasks: fit starts, windows, sweep points and simulator batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from pec_denoiser.progress import tracked

A = TypeVar("A")
R = TypeVar("R")


@contextmanager
def using(cluster: Any) -> Iterator[None]:
    """Run the block's tasks on `cluster`, a Dask client or scheduler address. None changes nothing."""
    if cluster is not None:
        raise NotImplementedError
    yield


def run_tasks(function: Callable[[A], R], arguments: Sequence[A], stage: str) -> Iterator[R]:
    """Yield `function(argument)` for each argument, in order.

    Tasks are pure and carry their own seeds, so where they run never changes a result.
    """
    return tracked(map(function, arguments), stage, len(arguments))

"""The options that say how circuits reach a device, and how much they may cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from pec_denoiser.errors import InputError

#: True, or a function that is shown the cost in words and answers whether to go ahead.
Confirm = bool | Callable[[str], bool] | None


class Delivery(NamedTuple):
    """`mode` is "job" or "batch". `max_qpu_seconds` caps a whole run, retries included."""

    mode: str | None = None
    max_qpu_seconds: float | None = None

    @classmethod
    def split(cls, options: dict[str, Any]) -> tuple[Delivery, dict[str, Any]]:
        """Take these options out of a call's, and return the rest as well."""
        rest = dict(options)
        mode, cap = rest.pop("mode", None), rest.pop("max_qpu_seconds", None)
        if mode is not None and str(mode).strip().lower() not in ("job", "batch"):
            raise InputError(f"'mode' is {mode!r:.60}, but it should be 'job' or 'batch'.")
        if cap is not None and (
            isinstance(cap, bool) or not isinstance(cap, Real) or not 0 < cap < math.inf
        ):
            raise InputError(
                f"'max_qpu_seconds' is {cap!r:.60}, but it should be a positive number of seconds."
            )
        return cls(mode and mode.strip().lower(), None if cap is None else float(cap)), rest

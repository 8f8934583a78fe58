"""Results and plans on standard output. Their warnings go to standard error, and not from here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pec_denoiser.cli.terminal import print_text

if TYPE_CHECKING:
    from pec_denoiser.result import Result


def print_result(result: Result | Mapping[str, Any]) -> None:
    from pec_denoiser.result import result_text

    """Print a result, or what its `to_dict` gave."""
    content = result if isinstance(result, Mapping) else result.to_dict()
    print_text(result_text(content, warnings=False))


def print_plan(plan: Mapping[str, Any]) -> None:
    from pec_denoiser.planning.display import plan_text

    """Print what `Plan.to_dict` gave."""
    print_text(plan_text(plan, warnings=False))

"""What one job may hold: as a backend publishes it, or as its refusals show it."""

from __future__ import annotations

import re
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

#: Shots a circuit where the device publishes no limit. Few providers allow less.
MODEST_SHOTS = 1000
#: Circuits a job where the device publishes no limit, so that one failure does not cost a run.
MODEST_CIRCUITS = 300
#: A job that is refused at this many shots is not refused for having too many.
_FEW_SHOTS = 20
#: A refusal blames a job's size if one of its sentences has a word of the first kind, counts
#: shots or circuits, and counts nothing that each circuit has however small its job is.
_TOO_LARGE = re.compile(
    r"\b(max\w*|most|many|(more|greater|larger) than|exceed\w*|limit\w*|up to|between|range|large"
    r"|high|less|fewer|reduce)\b|<"
)
_SHOTS, _CIRCUITS = r"shots?\b", r"(?:(?:circuit|experiment)s\b|circuit count|batch size)"
_OF_A_CIRCUIT = re.compile(
    r"\b((qu|cl)?bits?|gates?|depth|deep|instructions?|operations?|angles?|duration|registers?"
    r"|measurements?|parameters?|clifford)\b"
)
#: Words of a refusal that smaller jobs would not mend.
_USED_UP = re.compile("credit|balance|budget|quota|allowance|queue|pending|month|daily|per day")
_ERROR_CODE = re.compile(r"\b(error|code|status|http)\W{0,3}\d+|\b\d+ (client error|bad request)")


class Limits(NamedTuple):
    """What one job may hold: so many circuits, each run from `least_shots` to `shots` times."""

    circuits: int = MODEST_CIRCUITS
    shots: int = MODEST_SHOTS
    least_shots: int = 1

    @classmethod
    def of(cls, backend: Any) -> Limits:
        """The strictest of the limits that the backend publishes, wherever it does."""
        options, configuration = member(backend, "options"), member(backend, "configuration")
        places = (backend, configuration, options)
        allowed = (getattr(options, "validator", None) or {}).get("shots")
        least, most = allowed if isinstance(allowed, tuple) else (None, None)
        circuits = [member(p, name) for p in places for name in ("max_circuits", "max_experiments")]
        shots = [most, *(member(place, "max_shots") for place in places)]
        usual = max([MODEST_SHOTS, *_counts([member(options, "shots")])])
        return cls(
            min(_counts(circuits), default=MODEST_CIRCUITS),
            min(_counts(shots), default=usual),
            max(_counts([least, *(member(place, "min_shots") for place in places)]), default=1),
        )

    def allow(self, circuits: int, shots: int) -> bool:
        return circuits <= self.circuits and self.least_shots <= shots <= self.shots

    def after_refusal(self, message: str, circuits: int, shots: int) -> Limits | None:
        """Tighter limits, if a job of this size was refused with words that blame its size."""
        text = _ERROR_CODE.sub("", message.lower()).replace("_", " ")
        if _USED_UP.search(text):
            return None
        sentences = filter(_TOO_LARGE.search, re.split(r"[.;!]\s", text))
        blame = " ".join(s for s in sentences if not _OF_A_CIRCUIT.search(s))
        fewer_shots = _lowered(blame, text, _SHOTS, max(_FEW_SHOTS, self.least_shots), shots)
        fewer_circuits = _lowered(blame, text, _CIRCUITS, 1, circuits)
        if fewer_circuits and (not fewer_shots or fewer_circuits[1] > fewer_shots[1]):
            return self._replace(circuits=fewer_circuits[0])
        return fewer_shots and self._replace(shots=fewer_shots[0])


def _lowered(blame: str, text: str, noun: str, least: int, refused: int) -> tuple[int, bool] | None:
    """A limit below `refused` on what `noun` counts, and whether `text` names it.

    Without a number it is half. There is none if the text names a limit that the job keeps.
    """
    if not re.search(noun, blame) or refused <= least:
        return None

    def numbers(pattern: str) -> set[int]:
        return {int(found.replace(",", "")) for found in re.findall(pattern, text)} - {refused}

    named = numbers(rf"(\d[\d,]*) {noun}") or numbers(r"\b\d[\d,]*\b")
    lower = [number for number in named if least <= number < refused]
    if max(named, default=0) > refused and (not lower or re.search("between|range", blame)):
        return None
    return max(lower, default=max(refused // 2, least)), bool(lower)


def member(owner: Any, name: str) -> Any:
    """An attribute, a key or a method's answer; None where the provider has none."""
    with suppress(Exception):
        found = owner[name] if isinstance(owner, dict) else getattr(owner, name)
        return found() if callable(found) else found
    return None


def _counts(values: list[Any]) -> list[int]:
    """Those values that are limits. Providers write None, 0, −1 or infinity for none."""
    return [int(float(v)) for v in values if isinstance(v, Real) and 1 <= float(v) < float("inf")]

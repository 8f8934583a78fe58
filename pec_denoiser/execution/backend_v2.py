"""What differs between providers of a `BackendV2`: limits, finding a job again, and counts."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.result import Result

from pec_denoiser.estimation.histogram import Histogram

#: Shots a circuit where the device publishes no limit. Few providers allow less.
MODEST_SHOTS = 1000
#: Circuits a job where the device publishes no limit, so that one failure does not cost a run.
MODEST_CIRCUITS = 300
#: A job that is refused at this many shots is not refused for having too many.
_FEW_SHOTS = 20
#: Words of a refusal that blames a job's size, and of one that smaller jobs would not mend.
_TOO_LARGE = re.compile("max|most|many|more than|exceed|limit|up to|between|range|large|less|few|<")
_USED_UP = re.compile("credit|balance|budget|quota|allowance|queue|pending|month|daily")


_NUMBER = re.compile("0x[0-9a-fA-F]+|0b[01]+")


class Limits(NamedTuple):
    """What one job may hold: so many circuits, each run from `least_shots` to `shots` times."""

    circuits: int = MODEST_CIRCUITS
    shots: int = MODEST_SHOTS
    least_shots: int = 1

    @classmethod
    def of(cls, backend: Any) -> Limits:
        """The strictest of the limits that the backend publishes, wherever it does."""
        options, configuration = _member(backend, "options"), _member(backend, "configuration")
        places = (backend, configuration, options)
        allowed = (getattr(options, "validator", None) or {}).get("shots")
        least, most = allowed if isinstance(allowed, tuple) else (None, None)
        circuits = [
            _member(p, name) for p in places for name in ("max_circuits", "max_experiments")
        ]
        shots = [most, *(_member(place, "max_shots") for place in places)]
        usual = max([MODEST_SHOTS, *_counts([_member(options, "shots")])])
        return cls(
            min(_counts(circuits), default=MODEST_CIRCUITS),
            min(_counts(shots), default=usual),
            max(_counts([least, *(_member(place, "min_shots") for place in places)]), default=1),
        )

    def after_refusal(self, message: str, circuits: int, shots: int) -> Limits | None:
        """Tighter limits, if a job of this size was refused with words that blame its size.

        The new limit is a lower number that the message names, or else half the refused one.
        """
        text = message.lower()
        if not _TOO_LARGE.search(text) or _USED_UP.search(text):
            return None

        def named(noun: str, least: int, refused: int) -> list[int]:
            found = re.findall(rf"(\d[\d,]*) {noun}", text) or re.findall(r"\d[\d,]*", text)
            numbers = [int(number.replace(",", "")) for number in found]
            return [number for number in numbers if least <= number < refused]

        nouns, least = "(?:circuit|experiment)", max(_FEW_SHOTS, self.least_shots)
        for_shots = "shot" in text and shots > least
        for_circuits = bool(re.search(nouns, text)) and circuits > 1
        if for_shots and (lower := named("shot", least, shots)):
            return self._replace(shots=max(lower))
        if for_circuits and (lower := named(nouns, 1, circuits)):
            return self._replace(circuits=max(lower))
        if for_shots:
            return self._replace(shots=max(shots // 2, least))
        return self._replace(circuits=circuits // 2) if for_circuits else None


def _member(owner: Any, name: str) -> Any:
    """An attribute, a key or a method's answer; None where the provider has none."""
    with suppress(Exception):
        found = owner[name] if isinstance(owner, dict) else getattr(owner, name)
        return found() if callable(found) else found
    return None


def _counts(values: list[Any]) -> list[int]:
    """Those values that are limits. Providers write None, 0, −1 or infinity for none."""
    return [int(float(v)) for v in values if isinstance(v, Real) and 1 <= float(v) < float("inf")]


def retriever(backend: Any) -> Callable[[str], Any] | None:
    """The function that gives a job for its id, if the backend or its provider has one."""
    for owner in (backend, _member(backend, "provider")):
        if callable(found := getattr(owner, "retrieve_job", None)):
            return found
    return None


def result_order(result: Any, names: list[str]) -> list[int]:
    """Where each circuit is in a result: found by its name, or else in the order of sending."""
    entries = getattr(result, "results", None)
    if entries is None:
        return list(range(len(names)))
    given = [_member(getattr(entry, "header", None), "name") for entry in entries]
    places = {name: place for place, name in enumerate(given)}
    if len(places) == len(given) and places.keys() <= set(names):
        return [places.get(name, len(given)) for name in names]
    if len(given) != len(names):
        raise ValueError(f"it holds {len(given)} circuits, not {len(names)}")
    return list(range(len(names)))


def counts_in(result: Any, place: int) -> Mapping[Any, Any]:
    """The counts as the provider gave them. Qiskit's `get_counts` would cut off surplus bits."""
    if getattr(result.get_counts, "__func__", None) is Result.get_counts:
        counts = result.data(place).get("counts")
        if counts is not None and result.results[place].success:
            return counts
        raise ValueError(f"a circuit has no counts ({getattr(result, 'status', None) or 'failed'})")
    return result.get_counts(place)


@lru_cache(2**14, typed=True)
def _as_bits(key: Any, width: int) -> Any:
    """Qiskit's hexadecimal key as bits, and any other as it is."""
    if isinstance(key, str) and re.fullmatch("0x[0-9a-f]+", key):
        return format(int(key, 16), f"0{width}b")
    return key


def read_counts(counts: Mapping[Any, Any], circuit: QuantumCircuit) -> Histogram:
    """The outcomes of the circuit's first register. Raises ValueError for another layout.

    A key is a number, hexadecimal, or bits with or without spaces between the registers.
    """
    sizes = [register.size for register in reversed(circuit.cregs)]
    total, width = circuit.num_clbits, sizes[-1]
    if total == width:
        usual = {_as_bits(key, width): count for key, count in counts.items()}
        if len(usual) == len(counts) and (found := Histogram.from_plain(usual, width)) is not None:
            return found
    # Qiskit drops all leading zeros where a result does not say how many bits it has.
    unpadded = not any(str(key)[:2] in ("00", "01", "0 ") for key in counts)
    readable: dict[str, Any] = {}
    for key, count in counts.items():
        text = str(key).strip()
        if isinstance(key, Integral):
            value = int(key)
        elif _NUMBER.fullmatch(text):
            value = int(text, 0)
        elif re.fullmatch("[01 ]+", text) and (
            (groups := [len(group) for group in text.split()]) in (sizes, [total], [1] * total)
            or (unpadded and groups == [len(text)])
        ):
            value = int(text.replace(" ", ""), 2)
        else:
            value = -1
        if not 0 <= value < 2**total:
            layout = " + ".join(map(str, sizes))
            raise ValueError(f"the outcome '{text:.60}' does not fit registers of {layout} bits")
        # Two spellings may name one outcome. A prefix keeps them apart until they are added up.
        if count != 0:
            outcome = format(value % 2**width, f"0{width}b")
            readable[f"{len(readable):b} {outcome}" if outcome in readable else outcome] = count
    if not readable:
        raise ValueError("a circuit has no counts")
    return Histogram.from_counts(readable, width)

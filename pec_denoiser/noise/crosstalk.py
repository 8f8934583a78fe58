"""IBM's figures on how neighbours disturb each other: static ZZ, and layer fidelities."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import Any

from qiskit.utils.units import apply_prefix

#: Layer fidelities of chains up to this long are pooled, as that of a short one is uncertain.
SHORT_CHAIN = 20


def static_zz(
    properties: Any, qubits: Sequence[int], couplers: Mapping[frozenset[int], float]
) -> dict[tuple[int, int], float]:
    """The ZZ shift in hertz of each coupler among `qubits`, with these numbered from 0."""
    listed = {entry.name: entry for entry in properties.general}
    local = {qubit: index for index, qubit in enumerate(qubits)}
    shifts = {}
    for a, b in sorted(sorted(pair) for pair in couplers if pair <= local.keys()):
        entry = listed.get(f"zz_{a}{b}") or listed.get(f"zz_{b}{a}")
        if entry is not None and entry.value:
            shifts[local[a], local[b]] = apply_prefix(entry.value, entry.unit)
    return shifts


def layer_excess(
    properties: Any, width: int, couplers: Mapping[frozenset[int], float]
) -> float | None:
    """ln(layer fidelity) over ln(product of the gates' listed fidelities), on IBM's best chains.

    It is 1 if gates do as well side by side as alone. The chains were measured on other qubits
    and other days than ours, and the ratio differs twofold between those of one device. So it
    says how far to trust the listed errors, and does not replace them.
    """
    fidelities = {entry.name: entry.value for entry in properties.general}
    ratios = []
    for chain in getattr(properties, "general_qlists", None) or ():
        errors = [couplers.get(frozenset(pair), 0.0) for pair in pairwise(chain["qubits"])]
        fidelity = fidelities.get(chain["name"], 0) if chain["name"].startswith("lf_") else 0
        if 0 < fidelity < 1 and all(errors) and 0 < len(errors) < max(width, SHORT_CHAIN):
            # A two-qubit gate's process infidelity is 5/4 of its listed error.
            ratios.append(math.log(fidelity) / sum(math.log(1 - 5 / 4 * e) for e in errors))
    return median(ratios) if ratios else None

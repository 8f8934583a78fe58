"""The options that a fit reads. `pec_denoiser.options` has the others, and describes them all."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator
from qiskit.quantum_info import PauliList

from pec_denoiser.engine.dense.engine import WIDEST
from pec_denoiser.operators.observables import Observable, read_observables
from pec_denoiser.operators.paulis import dense_label


def as_integer(value: Any) -> Any:
    """Take 1e5 for 100,000, but not True for 1."""
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return int(value) if isinstance(value, Real) and value % 1 == 0 else value  # type: ignore[call-overload]


def _as_conserved(value: Any) -> Any:
    """The word "auto", or a list of observables in forms that JSON holds, for a run's identity."""
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    many = isinstance(value, list | tuple | np.ndarray | PauliList)
    return list(map(_as_terms, value if many and not isinstance(value, Observable) else [value]))


def _as_terms(item: Any) -> str | dict[str, float]:
    if isinstance(item, str):
        return item
    if isinstance(item, Mapping) and item:
        if all(isinstance(k, str) and isinstance(v, Real) for k, v in item.items()):
            return {label: float(value) for label, value in item.items()}
        raise ValueError("a dict must lead from labels such as 'Z0 Z1' to real coefficients")
    if not isinstance(item, Observable) and not hasattr(item, "num_qubits"):
        raise ValueError('it should be "auto", or a list of observables such as "Z0 + Z1"')
    width = item.operator.width if isinstance(item, Observable) else item.num_qubits
    ((_, operator),) = read_observables(item, [width])
    terms = zip(map(dense_label, operator.letters), operator.coefficients.tolist(), strict=True)
    return dict(terms) or "I"


def _as_gains(gains: list[float]) -> list[float]:
    if 1 not in gains or len(set(gains)) > 8:
        raise ValueError("they should be 1, the noise as it is, and up to 7 larger ones")
    return sorted(set(gains))


Integer = Annotated[int, BeforeValidator(as_integer)]
Lowered = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class FitOptions(BaseModel):
    """Their defaults and ranges."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    objective: Annotated[Literal["frobenius", "observables"], Lowered] | None = None
    depth: Annotated[Integer, Field(ge=1, le=64)] | None = None
    shared: bool | None = None
    starts: Annotated[Integer, Field(ge=1, le=1000)] | None = None
    max_gamma: Annotated[float, Field(ge=1)] | None = None
    window: Annotated[Integer, Field(ge=1, le=WIDEST)] | None = None
    max_bases: Annotated[Integer, Field(ge=1, le=4096)] | None = None
    gains: (
        Annotated[list[Annotated[float, Field(ge=1, le=25)]], AfterValidator(_as_gains)] | None
    ) = None
    terms: Annotated[Literal["all", "own"], Lowered] = "all"
    max_strings: Annotated[Integer, Field(ge=16, le=10**9)] | None = None
    bond_dimension: Annotated[Integer, Field(ge=1, le=4096)] | None = None
    conserved: Annotated[Literal["auto"] | Sequence[Any], PlainValidator(_as_conserved)] | None = (
        None
    )
    sampling: Annotated[Literal["stratified", "independent"], Lowered] = "stratified"
    model_error: Annotated[float, Field(ge=0, le=10)] | None = None

    @property
    def plain_table(self) -> bool:
        """Whether a sampled denoiser must measure the observables' own terms, as in the paper."""
        return self.terms == "own" or self.sampling == "independent"

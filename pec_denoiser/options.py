"""The options of `fit`, `plan` and `mitigate`, checked in one place."""

from __future__ import annotations

from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pec_denoiser._util.validation import validated
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.light_cones import WIDEST

DEFAULT_SHOTS = 100_000


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return int(value) if isinstance(value, Real) and value % 1 == 0 else value  # type: ignore[call-overload]


Integer = Annotated[int, BeforeValidator(_whole)]
Lowered = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Options(BaseModel):
    """Every option, with its default. docs/api.md says what each one does."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    shots: Annotated[Integer, Field(ge=2)] | None = None
    tolerance: Annotated[float, Field(gt=0)] | None = None
    precision: Annotated[float, Field(gt=0)] | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    max_shots: Annotated[Integer, Field(ge=2, le=10**15)] = 10**9
    seed: Annotated[Integer, Field(ge=0)] | None = None

    method: Annotated[Literal["auto", "sampled", "folded", "none"], Lowered] = "auto"
    objective: Annotated[Literal["frobenius", "observables"], Lowered] | None = None
    denoiser: Denoiser | None = None
    depth: Annotated[Integer, Field(ge=1, le=64)] | None = None
    shared: bool | None = None
    starts: Annotated[Integer, Field(ge=1, le=1000)] | None = None
    max_gamma: Annotated[float, Field(ge=1)] | None = None
    window: Annotated[Integer, Field(ge=1, le=WIDEST)] | None = None
    max_bases: Annotated[Integer, Field(ge=1, le=4096)] | None = None
    bond_dimension: Annotated[Integer, Field(ge=1, le=4096)] | None = None
    segments: Annotated[Integer, Field(ge=1, le=10_000)] | None = None
    layout: list[Annotated[Integer, Field(ge=0, le=100_000)]] | None = None

    sampling: Annotated[Literal["stratified", "independent"], Lowered] = "stratified"
    shots_per_draw: Annotated[Integer, Field(ge=1)] | None = None
    route: Annotated[Literal["auto", "fast", "literal"], Lowered] = "auto"
    cluster: Any = None

    mode: Annotated[Literal["job", "batch"], Lowered] | None = None
    max_qpu_seconds: Annotated[float, BeforeValidator(_whole), Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        budgets = [n for n in ("shots", "tolerance", "precision") if getattr(self, n) is not None]
        if len(budgets) > 1:
            raise ValueError(f"'{budgets[0]}' and '{budgets[1]}' both set the budget. Give one")
        if (self.shots or 0) > self.max_shots:
            raise ValueError(
                f"{float(self.shots or 0):.3g} shots are over the limit of {self.max_shots:.3g}. "
                "Ask for fewer, or raise max_shots"
            )
        if self.method == "folded" and self.objective == "frobenius":
            raise ValueError(
                "A folded denoiser is fitted to observables, not to the Frobenius objective. "
                'Leave the objective out, or use method="sampled"'
            )
        if self.method == "folded" and (self.segments or 1) > 1:
            raise ValueError(
                'A folded denoiser cannot stand mid-circuit. Use method="sampled" with segments'
            )
        if self.objective == "observables" and (self.segments or 1) > 1:
            raise ValueError(
                "Segments are fitted to the Frobenius objective. Leave the objective out"
            )
        if self.denoiser is not None and self.method not in ("auto", self.denoiser.method):
            raise ValueError(
                f"The denoiser is {self.denoiser.method}, but the method asked for is "
                f"{self.method}. Leave one of them out"
            )
        return self

    @classmethod
    def read(cls, given: dict[str, Any]) -> Options:
        """Check what a user passed. None stands for the default."""
        chosen = {name: value for name, value in given.items() if value is not None}
        return validated(cls, chosen, noun="option", name=lambda place: f"'{place[0]}'")

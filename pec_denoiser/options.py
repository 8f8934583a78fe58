"""The options of `fit`, `plan`, `mitigate`, `submit` and `Estimator`, checked in one place.

A new option takes a line in `Keywords`, for editors, and one in `Options`, for its default and its
range (`FitOptions` if a fit reads it). A test holds the two together, and the manual's tables of
options are made from them.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypedDict, TypeVar, get_overloads

from pydantic import (
    BeforeValidator,
    Field,
    InstanceOf,
    model_validator,
)

from pec_denoiser._util.validation import validated
from pec_denoiser.aliases import Cluster, Observables, PathLike
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.options import FitOptions, Integer, Lowered, as_integer

#: Enough for a standard error of 0.003·γ on a Pauli string.
DEFAULT_SHOTS = 100_000
Function = TypeVar("Function", bound=Callable[..., Any])


def _as_calibration(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("auto", "true", "false"):
        return {"true": True, "false": False}.get(value.strip().lower(), "auto")
    if isinstance(value, str | os.PathLike):
        return Calibration.load(value)
    if not isinstance(value, bool | Calibration):
        raise ValueError('it should be "auto", True, False, or a calibration or its file')
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class Keywords(TypedDict, total=False):
    """The options as a user passes them. None stands for the default.

    Attributes:
        shots: all shots to spend, on all circuits together; 100,000 unless `tolerance` or
            `precision` sets the budget. Give at most one of the three.
        tolerance: the statistical error that no observable may exceed, by Hoeffding's bound.
        precision: the standard error to aim for.
        confidence: the probability with which the tolerance holds.
        max_shots: a larger budget is refused.
        seed: makes the draws, and a simulator's shots, repeatable. Without it a seed is drawn, and
            shown with the result.
        names: a label for each observable, in place of its terms.
        method: "sampled", "folded", "none", or "auto" for the lowest predicted error.
        objective: what a sampled denoiser is fitted to: "observables", or "frobenius", the
            paper's, which is the default with `segments`, with `conserved` or without observables.
        denoiser: one from `fit`, in place of a new fit. If the circuit repeats the fitted one, the
            denoiser follows each repeat.
        depth: the brickwall layers of a sampled denoiser. The default is 1, and the method "auto"
            may also try 2.
        shared: whether the channels of a half layer have the same parameters. By default they do
            under the Frobenius objective, if circuit and noise are uniform.
        starts: the starting points of a sampled fit; by default up to 4.
        max_gamma: a cap on γ, the factor by which mitigation raises a standard error.
        window: how many qubits around an observable a fit simulates; by default about 8.
        max_bases: a cap on the measurement bases that a fit may choose.
        gains: the amplifications of the noise that a folded denoiser runs, such as [1, 3]. By
            default they are chosen, and [1] forbids any.
        terms: "all" lets the fit measure other Pauli strings too, and "own" only the observables'
            own terms. A sampled denoiser is then the paper's plain table.
        max_strings: how many Pauli strings are followed where no window holds an observable; by
            default up to 250,000.
        bond_dimension: fit the Frobenius objective with a tensor network of this size.
        segments: cut the circuit into so many pieces, and put a sampled denoiser after each.
        conserved: observables that the ideal circuit conserves, and that the denoised one must
            conserve too, so that it can be stacked. "auto" finds the sums of one- and two-qubit
            terms, and is the default with `segments`. [] keeps none.
        layout: the device's qubit for each of the circuit's. By default good qubits are chosen.
        sampling: "stratified" splits the shots among the patterns of branches beforehand.
            "independent" draws the branches anew each time, as in the paper.
        shots_per_draw: the shots that one random draw or twirl runs for. By default it is 1, or
            more on a device and with twirls.
        route: on a simulator, "literal" runs each circuit as it is, "fast" simulates their shared
            part once, and "auto" takes the cheaper.
        cluster: run fits and simulations on Dask: a scheduler's address, or from Python a client
            or a cluster.
        calibrate: whether to twirl, and measure the noise within the budget; "auto" does so on a
            device. A `Calibration`, or the path of a `noise.json`, is reused.
        twirled_gate: the two-qubit gate of a calibrated run: "cz" or its like, fractional "rzz", or
            "auto" for the lower predicted error.
        model_error: the relative uncertainty of a noise model that is not calibrated, which enters
            the bias. By default it is 0 on a simulator, and on a device 0.15 for learned maps and
            0.6 for published data.
        mode: how jobs are sent to IBM: "job", the default, queues each alone, and "batch" together.
            "session" reserves the device, and IBM charges for the time between jobs too.
        max_qpu_seconds: nothing is sent to IBM, or to a rehearsal of one of its devices, if the
            estimated QPU time is above this.
    """

    shots: int | None
    tolerance: float | None
    precision: float | None
    confidence: float
    max_shots: int
    seed: int | None
    names: Sequence[str] | None

    method: Literal["auto", "sampled", "folded", "none"]
    objective: Literal["frobenius", "observables"] | None
    denoiser: Denoiser | None
    depth: int | None
    shared: bool | None
    starts: int | None
    max_gamma: float | None
    window: int | None
    max_bases: int | None
    gains: Sequence[float] | None
    terms: Literal["all", "own"]
    max_strings: int | None
    bond_dimension: int | None
    segments: int | None
    conserved: Literal["auto"] | Observables | None
    layout: Sequence[int] | None

    sampling: Literal["stratified", "independent"]
    shots_per_draw: int | None
    route: Literal["auto", "fast", "literal"]
    cluster: Cluster | None

    calibrate: bool | Literal["auto"] | Calibration | PathLike
    twirled_gate: Literal["auto", "cz", "rzz"]
    model_error: float | None

    mode: Literal["job", "batch", "session"] | None
    max_qpu_seconds: float | None


def budget_of(options: Options) -> int:
    """The shots to spend if no error is asked for."""
    return options.shots or min(DEFAULT_SHOTS, options.max_shots)


class Options(FitOptions):
    """The checked options, with their defaults. `Keywords` says what each one does."""

    shots: Annotated[Integer, Field(ge=2)] | None = None
    tolerance: Annotated[float, Field(gt=0)] | None = None
    precision: Annotated[float, Field(gt=0)] | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    max_shots: Annotated[Integer, Field(ge=2, le=10**15)] = 10**9
    seed: Annotated[Integer, Field(ge=0)] | None = None

    names: (
        Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_as_list)] | None
    ) = None
    method: Annotated[Literal["auto", "sampled", "folded", "none"], Lowered] = "auto"
    denoiser: Denoiser | None = None
    segments: Annotated[Integer, Field(ge=1, le=10_000)] | None = None
    layout: list[Annotated[Integer, Field(ge=0, le=100_000)]] | None = None

    shots_per_draw: Annotated[Integer, Field(ge=1)] | None = None
    route: Annotated[Literal["auto", "fast", "literal"], Lowered] = "auto"
    cluster: Any = None

    calibrate: Annotated[
        bool | Literal["auto"] | InstanceOf[Calibration], BeforeValidator(_as_calibration)
    ] = "auto"
    twirled_gate: Annotated[Literal["auto", "cz", "rzz"], Lowered] = "auto"
    mode: Annotated[Literal["job", "batch", "session"], Lowered] | None = None
    max_qpu_seconds: Annotated[float, BeforeValidator(as_integer), Field(gt=0)] | None = None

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
        if self.conserved and (
            self.method in ("folded", "none") or self.objective == "observables"
        ):
            raise ValueError(
                "Only a sampled denoiser with the Frobenius objective keeps quantities conserved. "
                "Leave out `conserved`, or the method and the objective"
            )
        if len(self.gains or ()) > 1 and (self.sampled or self.method == "none"):
            raise ValueError(
                "Amplified noise is part of the folded denoiser. Leave the gains or the method out"
            )
        if self.denoiser is not None and self.method not in ("auto", self.denoiser.method):
            raise ValueError(
                f"The denoiser is {self.denoiser.method}, but the method asked for is "
                f"{self.method}. Leave one of them out"
            )
        return self

    @property
    def sampled(self) -> bool:
        """Whether only a sampled denoiser meets these options."""
        implied = self.objective == "frobenius" or (self.segments or 1) > 1
        implied |= bool(self.conserved) and self.denoiser is None
        return self.method == "sampled" or (self.method == "auto" and implied)

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Options:
        """Check what a user passed. None stands for the default."""
        chosen = {name: value for name, value in given.items() if value is not None}
        return validated(cls, chosen, noun="option", name=lambda place: f"'{place[0]}'")


def spelled_out(function: Function) -> Function:
    """List each option in place of `**options`, for `help` and for notebooks."""
    found = inspect.signature((get_overloads(function) or [function])[0])
    *parameters, rest = found.parameters.values()
    for name, hint in Keywords.__annotations__.items():
        default, annotation = Options.model_fields[name].default, hint.__forward_arg__
        parameters.append(
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    vars(function)["__signature__"] = found.replace(parameters=parameters)
    return function

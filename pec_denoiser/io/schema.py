"""The tables and keys of a job file, and messages for what is wrong with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    model_validator,
)

from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.options import Integer, Lowered, Options


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Name = Annotated[str, Field(min_length=1)]

#: The options of `mitigate` that stand under [denoiser] or [estimate].
OPTIONS = tuple(
    name for name in Options.model_fields if name not in ("seed", "denoiser", "layout", "route")
)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that the job sets."""
        return self.model_dump(exclude_none=True, exclude=set(without))


class CircuitSection(Section):
    file: Name | None = None
    state: Name | None = None
    model: Name | None = None
    qubits: Integer | None = None
    time: Number | None = None
    steps: Integer | None = None
    periodic: StrictBool | None = None
    coupling: Number | None = None
    anisotropy: Number | None = None
    field: Number | None = None
    repeat: Integer | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        built = self.given("file", "state")
        if self.file and built:
            raise ValueError(
                f"has 'file' and also '{next(iter(built))}', which describes a spin chain. "
                "Keep one of them"
            )
        missing = [key for key in ("qubits", "time", "steps") if key not in built]
        if not self.file and missing:
            raise ValueError(
                f"lacks '{missing[0]}'. Give 'qubits', 'time' and 'steps' for a spin chain, or "
                "'file' for a circuit of your own"
            )
        return self


class BackendSection(Section):
    depolarizing: Annotated[Number, Field(ge=0, le=1)] | None = None
    name: Annotated[Name, Lowered] | None = None
    fractional: StrictBool | None = None
    account: Name | None = None
    layout: list[Integer] | None = None
    route: Name | None = None
    mode: Annotated[Literal["job", "batch"], Lowered] | None = None
    max_qpu_seconds: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.depolarizing is None) == (self.name is None):
            raise ValueError("needs either 'depolarizing' or 'name', and not both")
        for key in ("fractional", "account"):
            if self.name is None and getattr(self, key) is not None:
                raise ValueError(f"has '{key}', which goes with 'name'. Leave it out")
        return self


class WithOptions(Section):
    """A table that also takes the options of `mitigate`, which `Options` checks."""

    model_config = ConfigDict(extra="allow")


class DenoiserSection(WithOptions):
    table: Name | None = None
    transfer: StrictBool = False

    @model_validator(mode="after")
    def _has_table(self) -> Self:
        if self.transfer and self.table is None:
            raise ValueError("has 'transfer' but no 'table' to transfer. Name the table file")
        return self


class EstimateSection(WithOptions):
    observables: Annotated[
        list[Any] | None,
        BeforeValidator(lambda value: [value] if isinstance(value, str | dict) else value),
    ] = None
    hamiltonian: Name | None = None


class ReportSection(Section):
    ideal: StrictBool = False
    plot: StrictBool = False


class Spec(Section):
    """A whole job."""

    seed: Annotated[Integer, Field(ge=0)] | None = None
    circuit: CircuitSection
    backend: BackendSection
    denoiser: DenoiserSection = DenoiserSection()
    estimate: EstimateSection = EstimateSection()
    report: ReportSection = ReportSection()
    sweep: Any = None

    @property
    def options(self) -> dict[str, Any]:
        """The options of `mitigate` that the job sets, but for a stored denoiser."""
        placed = {key: getattr(self.backend, key) for key in ("layout", "route")}
        found = {**(self.denoiser.model_extra or {}), **(self.estimate.model_extra or {}), **placed}
        checked = Options.read(found)
        given = {key: getattr(checked, key) for key, value in found.items() if value is not None}
        return given | {"seed": self.seed}


KEYS: dict[str, tuple[str, ...]] = {
    "circuit": tuple(CircuitSection.model_fields),
    "backend": tuple(BackendSection.model_fields),
    "estimate": (*EstimateSection.model_fields, *OPTIONS),
    "denoiser": (*DenoiserSection.model_fields, *OPTIONS),
    "report": tuple(ReportSection.model_fields),
}


def normalised(content: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with the names of tables and keys in lower case, and `_` for `-`."""
    return {
        name: _lowered(table) if name in KEYS and isinstance(table, Mapping) else table
        for name, table in _lowered(content).items()
    }


def _lowered(table: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in found:
            raise InputError(f"'{name:.60}' is given twice, in two spellings. Keep one.")
        found[name] = value
    return found


def checked(content: Mapping[str, Any]) -> Spec:
    """The job that normalised `content` describes."""
    _check_keys(content)
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        raise InputError(_explained(error.errors()[0])) from None
    first, second = spec.denoiser.model_extra or {}, spec.estimate.model_extra or {}
    for key in sorted(first.keys() & second.keys()):
        raise InputError(f"'{key}' stands under both [denoiser] and [estimate]. Keep one.")
    for key, value in (first | second).items():
        if isinstance(value, bool) and isinstance(getattr(Options.read({key: value}), key), float):
            raise InputError(f"'{key}' is {str(value).lower()}, but a number is needed.")
    spec.options  # noqa: B018  (refuses bad options now, before any work)
    return spec


def _check_keys(content: Mapping[str, Any]) -> None:
    for name, table in content.items():
        if name not in Spec.model_fields:
            advice = _home(name) or suggestion(name, Spec.model_fields)
            raise InputError(f"There is no table or key '{name:.60}' at the top. {advice}")
        if name in KEYS and not isinstance(table, Mapping):
            raise InputError(f"'{name}' must be a table: a line [{name}] with its keys below it.")
        for key in table if name in KEYS else ():
            if key not in KEYS[name]:
                advice = _home(key) or suggestion(key, KEYS[name])
                raise InputError(f"There is no key '{key:.60}' under [{name}]. {advice}")


def _home(key: str) -> str | None:
    if key == "seed":
        return "It belongs at the top of the file, before the first table."
    homes = " or ".join(f"[{name}]" for name, keys in KEYS.items() if key in keys)
    return f"It belongs under {homes}." if homes else None


def _explained(fault: Any) -> str:
    table, *rest = fault["loc"]
    rule = fault["msg"].replace("Input should", "it should").removeprefix("Value error, ")
    if fault["type"] == "missing":
        return f"The table [{table}] is missing. `pec-denoiser init` writes a job to start from."
    if table in KEYS and not rest:
        return f"[{table}] {rule}."
    if fault["type"] == "string_type":
        rule = "it should be text in quotes"
    place = f"'{rest[0]}' under [{table}]" if rest else f"'{table}'"
    return f"{place} is {fault['input']!r:.60}, but {rule[0].lower()}{rule[1:]}."

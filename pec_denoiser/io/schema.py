"""The tables and keys of a job file, and messages for what is wrong with them.

docs/job-keys.md is made from the docstrings of the tables. A key that is an argument of a function,
or an option of `mitigate`, takes its meaning from there.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    model_validator,
)

from pec_denoiser._util.validation import Frozen, Location, validated
from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.io.circuit_section import CircuitSection, Name, Number
from pec_denoiser.options import Integer, Lowered, Options

#: The options of `mitigate` that stand under [denoiser] or [estimate].
OPTIONS = tuple(
    name for name in Options.model_fields if name not in ("seed", "denoiser", "layout", "route")
)
#: The options that say how circuits are sent to a device. Work without shots leaves them out.
SENDING = ("mode", "max_qpu_seconds")


class WithOptions(Frozen):
    """A table that also takes the options of `mitigate`, which `Options` checks."""

    model_config = ConfigDict(extra="allow")


class ImperfectSection(Frozen):
    """The arguments of `imperfect`, as in `imperfect = {seed = 1, severity = 2}`."""

    seed: Annotated[Integer, Field(ge=0)] = 0
    severity: Annotated[Number, Field(ge=0)] = 1.0
    drift: Annotated[Number, Field(ge=0)] = 0.0
    qubits: Annotated[Integer, Field(ge=1)] | None = None
    coupling_map: list[tuple[Integer, Integer]] | None = None


def _as_table(value: Any) -> Any:
    """`true` stands for the defaults."""
    if isinstance(value, bool):
        return {} if value else None
    if not isinstance(value, Mapping):
        raise ValueError("it should be true, or a table such as {seed = 1, severity = 2}")
    for key in (table := _lowered(value)).keys() - ImperfectSection.model_fields.keys():
        advice = suggestion(key, ImperfectSection.model_fields).rstrip(".?")
        raise ValueError(f"there is no key '{key:.60}'. {advice}")
    return table


class BackendSection(WithOptions):
    """Give `depolarizing` or `name`.

    Attributes:
        imperfect: true, or a table of the keys below: rehearse on a simulated device that publishes
            this backend's figures and has other noise. With `depolarizing` it is a line as long as
            the circuit, unless the table has `qubits` or `coupling_map`.
        depolarizing: the total probability of the 15 Pauli errors after each two-qubit gate, on
            Aer.
        name: a simulated snapshot such as "fake_fez", or a device such as "ibm_fez".
        fractional: whether to use `rzz` at any angle; by default where the device offers it.
        account: the name of a saved Qiskit account, in place of the default one.
    """

    imperfect: Annotated[ImperfectSection | None, BeforeValidator(_as_table)] = None
    depolarizing: Annotated[Number, Field(ge=0, le=1)] | None = None
    name: Annotated[Name, Lowered] | None = None
    fractional: StrictBool | None = None
    account: Name | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.depolarizing is None) == (self.name is None):
            raise ValueError("give either 'depolarizing' or 'name', and not both")
        for key in ("fractional", "account"):
            if self.name is None and getattr(self, key) is not None:
                raise ValueError(f"'{key}' goes with 'name'. Leave it out")
        return self


class DenoiserSection(WithOptions):
    """Without `table`, a denoiser is fitted.

    Attributes:
        table: a file from `pec-denoiser fit`, in place of a fit.
        transfer: whether to carry that table over from a shorter chain.
    """

    table: Name | None = None
    transfer: StrictBool = False

    @model_validator(mode="after")
    def _has_table(self) -> Self:
        if self.transfer and self.table is None:
            raise ValueError("there is no 'table' to transfer. Name the table file")
        return self


class EstimateSection(WithOptions):
    """Give `observables`, `hamiltonian` or both.

    Attributes:
        observables: sums such as "Z3 Z4", "Z3*Z4" or "0.5 X0X1 - Z2"; Qiskit labels such as "IZZ";
            or "domain-wall", the sum of Z over the upper half of the qubits minus that over the
            lower half.
        hamiltonian: a file with one more observable, which is named after the file.
        hamiltonian_key: which dataset of an HDF5 file, such as HamLib's, holds it. It is then named
            after the key.
    """

    observables: Annotated[
        list[Any] | None,
        BeforeValidator(lambda value: [value] if isinstance(value, str | dict) else value),
    ] = None
    hamiltonian: Name | None = None
    hamiltonian_key: Name | None = None

    @model_validator(mode="after")
    def _has_file(self) -> Self:
        if self.hamiltonian_key and not self.hamiltonian:
            raise ValueError("'hamiltonian_key' goes with 'hamiltonian'. Name the HDF5 file")
        return self


class ReportSection(Frozen):
    """What is shown beside the values.

    Attributes:
        ideal: whether to show exact values from a classical simulation. They have no part in the
            estimate. If they do not fit in memory, a warning takes their place.
        plot: whether `pec-denoiser run` writes `values.png` into the run directory.
    """

    ideal: StrictBool = False
    plot: StrictBool = False


class Spec(Frozen):
    """All tables of a job.

    Attributes:
        sweep: read by `pec-denoiser sweep`, and ignored by the other commands. Any key of the job
            but `cluster` is an axis if it is given a list of values, as in
            `circuit.time = [0.5, 1]`. So is `stack`, the number of stacked blocks, for the task
            "analyse". That task is the default if `stack` or `quantities` is given.
    """

    seed: Annotated[Integer, Field(ge=0)] | None = None
    circuit: CircuitSection
    backend: BackendSection
    denoiser: DenoiserSection = DenoiserSection()
    estimate: EstimateSection = EstimateSection()
    report: ReportSection = ReportSection()
    sweep: Any = None

    def _given(self) -> dict[str, Any]:
        sections = (self.denoiser, self.estimate, self.backend)
        return {k: v for section in sections for k, v in (section.model_extra or {}).items()}

    @property
    def calibration_file(self) -> str | None:
        """The stored calibration that `calibrate` names, if it names one."""
        value = self._given().get("calibrate")
        is_path = isinstance(value, str) and spelling(value) not in ("auto", "true", "false")
        return value if is_path else None

    def options(self) -> dict[str, Any]:
        """The options of `mitigate` that the job sets, but for those that name a file."""
        given = self._given()
        if self.calibration_file is not None:
            del given["calibrate"]
        options = Options.read(given)
        for key, value in given.items():
            if isinstance(value, bool) and isinstance(getattr(options, key), float):
                raise InputError(f"'{key}' is {str(value).lower()}, but a number is needed.")
        return {key: getattr(options, key) for key in given} | {"seed": self.seed}


KEYS: dict[str, tuple[str, ...]] = {
    "circuit": tuple(CircuitSection.model_fields),
    "backend": (*BackendSection.model_fields, "layout", "route", *SENDING),
    "estimate": (*EstimateSection.model_fields, *OPTIONS),
    "denoiser": (*DenoiserSection.model_fields, *OPTIONS),
    "report": tuple(ReportSection.model_fields),
}


def spelling(key: str) -> str:
    """A key as it is known inside: in lower case, with `_` for `-`."""
    return str(key).strip().lower().replace("-", "_")


def normalised(content: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with the names of tables and keys in their standard `spelling`."""
    return {
        name: _lowered(table) if name in KEYS and isinstance(table, Mapping) else table
        for name, table in _lowered(content).items()
    }


def _lowered(table: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = spelling(key)
        if name in found:
            raise InputError(f"'{name:.60}' is given twice, in two spellings. Keep one.")
        found[name] = value
    return found


def checked(content: Mapping[str, Any]) -> Spec:
    """The job that normalised `content` describes."""
    _check_keys(content)
    spec = validated(Spec, content, name=_place)
    for key in sorted(content.get("denoiser", {}).keys() & content.get("estimate", {}).keys()):
        raise InputError(f"'{key}' stands under both [denoiser] and [estimate]. Keep one.")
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
    for name in sorted({"circuit", "backend"} - content.keys()):
        raise InputError(f"[{name}] is missing. `pec-denoiser init` writes a job to start from.")


def _home(key: str) -> str | None:
    if key == "seed":
        return "It belongs at the top of the file, before the first table."
    homes = " or ".join(f"[{name}]" for name, keys in KEYS.items() if key in keys)
    return f"It belongs under {homes}." if homes else None


def _place(location: Location) -> str:
    table, *keys = location
    if table == "circuit" and keys:  # What follows the key is the form of its value.
        entry = "".join(f"entry {k + 1} of " for k in keys if isinstance(k, int))
        return f"{entry}'{keys[0]}' under [circuit]"
    if keys:
        return f"'{'.'.join(k for k in keys[:2] if isinstance(k, str))}' under [{table}]"
    return f"[{table}]" if table in KEYS else f"'{table}'"

"""Checking what users type and what files hold, with pydantic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from pec_denoiser.errors import InputError, suggestion


class Frozen(BaseModel):
    """A part of a stored file: fixed once made, with no unknown key and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


#: The keys that lead to a value, from the outside in.
Location = Sequence[int | str]
Model = TypeVar("Model", bound=BaseModel)


def _dotted(location: Location) -> str:
    return f"'{'.'.join(map(str, location))}'"


def validated(
    model: type[Model],
    content: Mapping[str, Any],
    *,
    noun: str = "key",
    name: Callable[[Location], str] = _dotted,
) -> Model:
    """`content` as a `model`, or an `InputError` that words pydantic's first complaint.

    Args:
        noun: what the user calls a field, such as "option".
        name: how a message refers to a place in `content`.
    """
    try:
        return model.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
    location, kind, given = fault["loc"], fault["type"], fault["input"]
    rule = fault["msg"].replace("Input should", "it should").removeprefix("Value error, ")
    if not location:
        raise InputError(f"{rule[0].upper()}{rule[1:]}.")
    if kind == "missing":
        raise InputError(f"{name(location)} is missing.")
    if kind == "extra_forbidden":
        advice = suggestion(str(location[0]), model.model_fields) if len(location) == 1 else ""
        raise InputError(f"There is no {noun} {name(location)}. {advice}".rstrip())
    if kind == "value_error" and isinstance(given, Mapping):
        raise InputError(f"In {name(location)}, {rule}.")
    rule = "it should be text in quotes" if kind == "string_type" else rule[0].lower() + rule[1:]
    raise InputError(f"{name(location)} is {given!r:.60}, but {rule}.")


def require_format(
    content: Any, path: object, name: str, versions: Sequence[int], otherwise: Exception
) -> None:
    """Raise `otherwise` unless the JSON's `format` is `name`, and refuse an unknown `version`."""
    if not isinstance(content, dict) or content.get("format") != name:
        raise otherwise
    if content.get("version") not in versions:
        raise InputError(
            f"{path} has format version {content.get('version')!r}, and this release reads version "
            f"{' and '.join(map(str, versions))}. Upgrade pec-denoiser, or restore the file."
        )

"""Adapt our docstrings to Griffe, which reads them for the site."""

import re

from griffe import Extension, Function, Object


class Docstrings(Extension):
    def on_instance(self, *, obj: Object, **_: object) -> None:
        if isinstance(obj, Function) and obj.overloads:
            # The docstring describes the arguments of the first overload.
            obj.parameters = obj.overloads[0].parameters
        if obj.docstring:
            # Griffe shows a section as code only if it is headed "Examples:".
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )

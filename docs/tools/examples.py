"""Show a docstring's "Example:" as code. Griffe, which reads docstrings, knows "Examples:" only."""

import re

from griffe import Extension, Object


class Examples(Extension):
    def on_instance(self, *, obj: Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )

"""Have the release dbb733b write `interface-dbb733b.json`: all that its manual calls public.

Never run this with a later version. From outside the checkout:

    PYTHONPATH=<dbb733b, unpacked> python <checkout>/tests/compatibility/record_dbb733b.py
"""

import record  # Blocks the network.

# isort: split
import inspect
import re
from pkgutil import resolve_name

from pec_denoiser.io import schema

#: Users get these from functions. Their constructors take internal objects.
NOT_CONSTRUCTED = (*record.NOT_CONSTRUCTED, "Calibration", "ExecutionError", "Forecast")


def documented():
    """The names on the reference page, with the members that it or their docstrings list."""
    names, signatures = [], {}
    for entry in (record.RELEASE / "docs/api.md").read_text().split("\n::: ")[1:]:
        path = ":".join(entry.split()[0].rsplit(".", 1))
        if inspect.ismodule(item := resolve_name(path)):
            continue
        names.append(path)
        if item.__name__ not in NOT_CONSTRUCTED:
            signatures[path] = record.signature(item)
        listed = " ".join(re.findall(r"members: \[(.*)\]", entry))
        attributes = inspect.getdoc(item).partition("Attributes:\n")[2].split("\n\n")[0]
        listed += " " + " ".join(re.findall(r"^    (\w[\w, ]*):", attributes, re.M))
        for member in dict.fromkeys(re.findall(r"\w+", listed)):
            names.append(f"{path}.{member}")
            if callable(getattr(item, member, None)):
                signatures[f"{path}.{member}"] = record.signature(getattr(item, member))
    return {"names": names, "signatures": signatures}


if __name__ == "__main__":
    assert record.RELEASE not in record.HERE.parents, "Put the released version on PYTHONPATH."
    keys = schema.KEYS | {"backend.imperfect": list(schema.ImperfectSection.model_fields)}
    found = documented() | {"flags": record.flags(), "job_keys": keys}
    assert {f"pec_denoiser:{name}" for name in record.pec_denoiser.__all__} <= {*found["names"]}
    record.write(found, "interface-dbb733b.json")

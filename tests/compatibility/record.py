"""Have version 0.1.0 write `stored` and `interface.json`, and run the script under that version.

Its files are the evidence, so never run this with a later version. From outside the checkout:

    PYTHONPATH=<0.1.0, unpacked> python <checkout>/tests/compatibility/record.py
"""

import script  # Blocks the network.

# isort: split
import contextlib
import inspect
import json
import re
import shutil
import tempfile
from pathlib import Path

from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from script import CHAIN, LABELS, NOISE, RING, UNFINISHED, command

import pec_denoiser
from pec_denoiser import analysis, fit, submit

HERE = Path(__file__).resolve().parent
RELEASE = Path(pec_denoiser.__file__).parents[1]
#: Users get these from functions. Their constructors take internal objects.
NOT_CONSTRUCTED = ("Denoiser", "Plan", "InputError", "MitigationWarning")


def store():
    fit(CHAIN, NOISE, starts=1).save("sampled.json")
    fit(CHAIN, NOISE, starts=1, segments=2).save("segments.json")
    fit(RING, NOISE, starts=1).save("ring.json")
    for method in ("folded", "none"):
        fit(CHAIN, NOISE, LABELS, method=method).save(f"{method}.json")
    command("run chain.toml --out finished")
    command("run device.toml --out on-device")
    sampled = {"method": "sampled", "starts": 1, "shots": 4000, "seed": 5}
    submit(CHAIN, LABELS, FakeManilaV2(), "sampled-on-device", **sampled).collect()
    script.estimated(script.estimator_in("estimator"))
    command("sweep files.toml --out sweep")
    command("sample device.toml --out manifest --format qpy")
    Path("counts.json").write_text(script.counts_of("manifest", FakeManilaV2()))
    command("estimate manifest counts.json --out estimated.json")

    # As if the process had been killed before the added shots were saved.
    run = submit(CHAIN, LABELS, NOISE, "unfinished", **UNFINISHED)
    early = set(Path("unfinished/counts").iterdir())
    run.add_shots(2000)
    for path in [*set(Path("unfinished/counts").iterdir()) - early, *Path().rglob("*.png")]:
        path.unlink()


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    names, signatures = [], {}
    for module in (pec_denoiser, analysis):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}:{name}"
            names.append(path)
            if name not in NOT_CONSTRUCTED:
                signatures[path] = signature(item)
            members = [*vars(item), *item.__annotations__] if inspect.isclass(item) else []
            for member in (member for member in members if not member.startswith("_")):
                names.append(f"{path}.{member}")
                if callable(getattr(item, member, None)):
                    signatures[f"{path}.{member}"] = signature(getattr(item, member))
    return {"names": names, "signatures": signatures, "flags": flags()}


def flags():
    found = {}
    for name in ["", *re.findall(r"^  (\w+)  ", command("--help").split("Commands:")[1], re.M)]:
        heads = re.findall(r"^  (-\S+(?: / \S+| -\S+)?)", command(f"{name} --help"), re.M)
        found[name] = sorted(set(re.findall(r"-[-\w]+", " ".join(heads))) - {"-h", "--help"})
    return found


def write(found, name):
    text = re.sub(r"\n {4,}|\n {3}(?=\])", "", json.dumps(found, indent=1))
    (HERE / name).write_text(text + "\n")


def require_complete(found):
    """The script must use all of the interface, and each key in the manual's tables."""
    text = "".join(path.read_text() for path in [HERE / "script.py", *HERE.glob("stored/*.toml")])
    manual = (RELEASE / "docs/job-files.md").read_text().split("## Circuit files")[0]
    words = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", manual, re.M)))
    words += [re.split("[:.]", name)[-1] for name in found["names"]]
    for parameters in found["signatures"].values():
        words += [name for name, kind, _ in parameters if kind == "KEYWORD_ONLY"]
    missing = {word for word in words if not re.search(rf"\b{word}\b", text)}
    for name, offered in found["flags"].items():
        used = {word for call in script.CALLED if not name or name in call for word in call}
        missing |= {f"{name} {flag}" for flag in set(offered) - used}
    assert not missing, f"The script does not use {sorted(missing)}."


if __name__ == "__main__":
    assert RELEASE not in HERE.parents, "Put the released version on PYTHONPATH."
    if not (HERE / "stored/finished").exists():
        with contextlib.chdir(HERE / "stored"):
            store()
    found = interface()
    script.CALLED.clear()
    for use in script.USES.values():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            shutil.copytree(HERE / "stored", ".", dirs_exist_ok=True)
            use()
    require_complete(found)
    write(found, "interface.json")

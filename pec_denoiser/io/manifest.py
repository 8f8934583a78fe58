"""A folder of circuits to run elsewhere, and the way from their counts to a result."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.circuit import Gate
from qiskit.transpiler import Layout, TranspileLayout

from pec_denoiser._util.files import read_json, require_writable, write_atomically
from pec_denoiser._util.hashing import json_digest
from pec_denoiser._util.progress import tracked
from pec_denoiser._util.validation import require_format
from pec_denoiser.aliases import PathLike
from pec_denoiser.circuits.steps import is_pair_gate
from pec_denoiser.circuits.twirls import flipped_bits
from pec_denoiser.errors import InputError, suggestion, warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.recipe import read_recipe, write_recipe
from pec_denoiser.experiment.weights import Terms, Weights
from pec_denoiser.operators.paulis import dense_label, sparse_label
from pec_denoiser.planning.plan import Plan
from pec_denoiser.result import Result

NAME = "manifest.json"
FORMAT = "pec-denoiser manifest"
#: Version 2 has calibration circuits or amplified noise, and so no weights to apply by hand.
VERSIONS = (1, 2)
ENDINGS = {"qasm3": ".qasm", "qpy": ".qpy"}
Counts = Mapping[str, int]
_MATRICES = (
    "OpenQASM has no matrices, so general two-qubit gates are written as definitions named "
    "matrix_0 and so on. The fit counts each as one noisy gate: unfolded into cx gates, it has "
    "noise that is not corrected. The format qpy keeps them in one piece."
)


def require_room(folder: Path, format: str) -> None:
    """Refuse a bad folder or format, which a caller may want to know before it fits."""
    if str(format).lower() not in ENDINGS:
        raise InputError(f"There is no format '{format}'. {suggestion(str(format), ENDINGS)}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not an empty folder. Give a new one: counts belong to the manifest that "
            "their circuits came with, so none is overwritten."
        )
    require_writable(folder / NAME)


def write_manifest(plan: Plan, folder: PathLike, format: Literal["qasm3", "qpy"] = "qasm3") -> Path:
    """Write a plan's circuits to files, to run them with tools of your own.

    Run each circuit as it is, without transpiling, for the shots that the manifest lists.

    Args:
        plan: what `plan` returned.
        folder: a new or empty folder, for the circuits, the denoiser's table and `manifest.json`.
        format: OpenQASM 3, or QPY, which also keeps general two-qubit gates in one piece.

    Returns:
        The path of `manifest.json`, which is written last.

    Raises:
        InputError: for an unknown format, or a folder that is not empty or cannot be written.

    Examples:
        >>> from pec_denoiser import depolarizing, plan, trotter_circuit, write_manifest
        >>> planned = plan(trotter_circuit(2, 0.5, 1), "Z0", depolarizing(0.01), starts=1)
        >>> write_manifest(planned, "to-run", format="qpy").name
        'manifest.json'
    """
    if not isinstance(plan, Plan):
        raise InputError(f"The plan is a {type(plan).__name__}. Pass what `plan` returns.")
    require_room(folder := Path(folder), format)
    kind = format.lower()
    estimation, compiled, workload = plan.estimation, plan.problem.compiled, plan.workload
    experiment, device, fixed = estimation.experiment, compiled.device, estimation.has_fixed_weights
    stored = write_recipe(estimation)
    checksum = _checksum(stored)
    # The tag in each name keeps the counts of one sample from being taken for another's.
    opening = [(step.name, step.qubits, step.operation.params) for step in compiled.opening]
    # It leaves out when the sample was made, so that the same job and seed give the same names.
    drawn = {key: value for key, value in stored.items() if key != "refit"}
    tag = _checksum([_checksum(drawn), plan.problem.digest, repr(opening)])[:6]
    steps = (step for segment in compiled.segments for step in segment.steps)
    if kind == "qasm3" and any(step.name == "unitary" and is_pair_gate(step) for step in steps):
        warn([_MATRICES])
    entries, several = [], len(plan.choices) > 1
    settings = tracked(experiment.settings, "Writing circuits", len(experiment.settings))
    for index, (setting, reading) in enumerate(zip(settings, _readings(estimation), strict=True)):
        circuit = workload.qiskit(index)
        circuit.name = f"{tag}-{index:05d}"
        name = circuit.name + ENDINGS[kind]
        write_atomically(folder / name, _serialised(circuit, kind, device.timing is not None))
        group = experiment.group_of(setting)
        branches = group.branches(setting.pattern)
        entries.append(
            {
                "file": name,
                "shots": setting.shots,
                "basis": dense_label(group.basis) if not group.calibrates else None,
                "branches": None if branches is None else "".join(map(str, branches)),
            }
            | ({"circuit": None if group.calibrates else group.circuit} if several else {})
            | reading
        )
    plan.candidate.denoiser.save(folder / "table.json")
    content = {
        "format": FORMAT,
        "version": 1 if fixed else 2,
        "backend": device.name,
        "qubits": list(device.qubits),
        "shots": experiment.shots,
        "observables": [
            {"label": label} | ({"constant": reading.measured[0].constant} if fixed else {})
            for label, reading in zip(estimation.labels, estimation.readings, strict=True)
        ],
        "circuits": entries,
        **({"scores": experiment.scoring[0].scores.tolist()} if fixed else {}),
        "recipe": stored,
        "checksum": checksum,
    }
    write_atomically(folder / NAME, _readable(content))
    return folder / NAME


def _readings(estimation: Estimation) -> Iterator[dict[str, Any]]:
    """How each setting's counts are read. With a calibration, weights are fitted to the counts."""
    experiment = estimation.experiment
    if estimation.has_fixed_weights:
        yield from ({"weights": weights} for weights in _weights(estimation))
        return
    if estimation.refit is None:
        yield from ({"gain": experiment.group_of(each).gain} for each in experiment.settings)
        return
    for setting in experiment.settings:
        yield {
            "calibrates": experiment.group_of(setting).calibrates,
            "flips": "".join(map(str, flipped_bits(setting.twirl, experiment.width)[::-1])),
        }


def _weights(estimation: Estimation) -> Iterator[list[dict[str, float]]]:
    """For each setting and observable, the factor on the mean score of each Pauli term."""
    experiment, readings = estimation.experiment, estimation.readings
    terms: dict[int, Terms] = {}
    for number in range(len(experiment.scoring)):
        # Another circuit's observable has no term here.
        measured = [r.measured[0] if r.circuit == number else r.wanted.select([]) for r in readings]
        terms |= Weights(experiment, measured, raw=False, circuit=number).terms
    labels = {group: list(map(sparse_label, each.letters)) for group, each in terms.items()}
    totals = experiment.stratum_shots()
    for setting in experiment.settings:
        stratum = experiment.strata[setting.stratum]
        if (found := terms.get(stratum.group)) is None:
            yield [{} for _ in readings]
            continue
        share, names = stratum.mass * setting.shots / totals[setting.stratum], labels[stratum.group]
        factors = share * found.weights(setting.pattern) * found.coefficients.T
        yield [{names[k]: float(row[k]) for k in np.flatnonzero(row)} for row in factors]


def _serialised(circuit: QuantumCircuit, kind: str, on_device: bool) -> str | bytes:
    if kind == "qpy":
        stream = io.BytesIO()
        qpy.dump(circuit, stream)
        return stream.getvalue()
    if on_device:
        # The exporter writes physical qubits such as $3 for a circuit with a layout. The public
        # way to give it one is the transpiler, which must not touch a fitted circuit.
        places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        circuit._layout = TranspileLayout(Layout(places), places)
    _define_matrices(circuit)
    # Without this, angles near a multiple of π would be rounded to it.
    return qasm3.dumps(circuit, disable_constants=True)


def _define_matrices(circuit: QuantumCircuit) -> None:
    """OpenQASM has no matrices. A defined gate called `unitary` would be taken for one by Aer."""
    gates: dict[bytes, Gate] = {}
    for index, item in enumerate(circuit.data):
        if item.name != "unitary":
            continue
        key = item.operation.to_matrix().tobytes()
        if key not in gates:
            definition = item.operation.definition
            if len(item.qubits) == 1:
                gates[key] = definition.data[0].operation
            else:
                gates[key] = Gate(f"matrix_{len(gates)}", len(item.qubits), [])
                gates[key].definition = definition
        circuit.data[index] = item.replace(operation=gates[key])


def _readable(content: dict[str, Any]) -> str:
    """JSON with a line for each key, observable and circuit."""
    lines = []
    for key, value in content.items():
        text = json.dumps(value)
        if key in ("observables", "circuits"):
            text = "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        lines.append(f' "{key}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _checksum(content: Any) -> str:
    """Tools that rewrite JSON turn 1.0 into 1, so every number is hashed as a float."""
    return json_digest(_as_floats(content))


def _as_floats(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _as_floats(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_as_floats(value) for value in content]
    return content + 0.0 if isinstance(content, int | float) else content


def _read(path: Path) -> tuple[Estimation, list[str]]:
    """The estimation in a manifest, and the file of each of its settings."""
    content = read_json(path, "manifest")
    foreign = InputError(f"{path} is not a manifest. `pec-denoiser sample` writes one.")
    require_format(content, path, FORMAT, VERSIONS, foreign)
    try:
        if _checksum(content["recipe"]) != content["checksum"]:
            raise ValueError("its checksum differs")
        estimation = read_recipe(content["recipe"])
        files = [str(entry["file"]) for entry in content["circuits"]]
        numbers = [int(Path(name).stem.split("-")[1]) for name in files]
        listed = zip(numbers, (entry["shots"] for entry in content["circuits"]), strict=True)
        if list(listed) != list(enumerate(s.shots for s in estimation.experiment.settings)):
            raise ValueError("its circuits or their shots are not those that were drawn")
    except (KeyError, TypeError, ValueError, IndexError, OverflowError) as error:
        raise InputError(
            f"The manifest {path} was changed or damaged ({error}). Restore it, or sample the job "
            "again with the same seed."
        ) from None
    return estimation, files


def estimate_manifest(
    folder: PathLike, counts: PathLike | Mapping[str, Counts] | Sequence[Counts]
) -> Result:
    """Turn the counts of the circuits that `write_manifest` wrote into mitigated values.

    Args:
        folder: the folder of the circuits, or its `manifest.json`.
        counts: each circuit's file name with its counts, as Qiskit's `get_counts` gives them; a
            list of counts in the manifest's order; or a JSON file that holds either.

    Returns:
        The result, as from `mitigate`.

    Raises:
        InputError: if the manifest was changed, or the counts are incomplete or of other circuits.

    Examples:
        >>> import json
        >>> import pec_denoiser as pec
        >>> circuit, backend = pec.trotter_circuit(2, 0.5, 1), pec.depolarizing(0.01)
        >>> planned = pec.plan(circuit, "Z0", backend, method="none", shots=100, starts=1)
        >>> (entry,) = json.loads(pec.write_manifest(planned, "sent").read_text())["circuits"]
        >>> result = pec.estimate_manifest("sent", {entry["file"]: {"00": 90, "01": 10}})
        >>> print(f"{result.values[0]:.2f}")
        0.80
    """
    estimation, files = _read(Path(folder) if Path(folder).is_file() else Path(folder, NAME))
    given, source = counts, "The counts"
    if isinstance(counts, str | os.PathLike):
        given, source = read_json(counts, "counts file"), str(counts)
    try:
        named = not isinstance(given, list | tuple)
        histograms = list(_histograms(estimation, files, _in_order(given, files), named=named))
        result = estimation.estimate(histograms)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    settings = estimation.experiment.settings
    if others := sum(found.shots != settings[k].shots for k, found in histograms):
        warning = (
            f"{others:,} of {len(files):,} circuits ran for other shots than planned. The values "
            "and errors are those of the shots given."
        )
        result = replace(result, warnings=(*result.warnings, warning))
    warn(result.warnings)
    return result


def _in_order(given: Any, files: list[str]) -> list[Any]:
    """The counts of each of `files`, from a list or from a mapping of their names."""
    if isinstance(given, list | tuple):
        if len(given) != len(files):
            raise InputError(
                f"There are {len(given):,} sets of counts for {len(files):,} circuits. Give one "
                "for each, in the manifest's order."
            )
        return list(given)
    example = f'{{"{next(iter(files), "file")}": {{"01": 12, …}}, …}}'
    if not isinstance(given, Mapping):
        raise InputError(f"Write each circuit's file name with its counts, as in {example}.")
    stems = [Path(name).stem for name in files]
    known, found = set(stems), {}
    for key, counts in given.items():
        stem = Path(str(key).strip().replace("\\", "/")).stem.lower()
        if stem not in known:
            raise InputError(
                f"'{key!s:.60}' is no circuit of this manifest. Give the folder that these "
                f"circuits came from, and name them as in {example}."
            )
        if stem in found:
            raise InputError(f"The counts of {stem} are given twice. Keep one set.")
        found[stem] = counts
    if missing := [name for name, stem in zip(files, stems, strict=True) if stem not in found]:
        raise InputError(
            f"Counts are missing for {len(missing):,} of {len(files):,} circuits, first "
            f"{missing[0]}. Leaving them out would bias the values; run them first."
        )
    return [found[stem] for stem in stems]


def _histograms(
    estimation: Estimation, files: list[str], ordered: list[Any], *, named: bool
) -> Iterator[tuple[int, Histogram]]:
    experiment = estimation.experiment
    for index, (name, counts) in enumerate(zip(files, ordered, strict=True)):
        if not isinstance(counts, dict):
            raise InputError(f'The counts of {name} are not a table such as {{"01": 12}}.')
        try:
            histogram = Histogram.from_counts(counts, experiment.width)
        except (InputError, OverflowError) as error:
            raise InputError(f"In the counts of {name}: {error}") from None
        planned = experiment.settings[index].shots
        # Without names, the shots are the only sign that a list is in the right order.
        if histogram.shots != planned and not named:
            raise InputError(
                f"Entry {index} has {histogram.shots:,} shots, but {name} was planned for "
                f"{planned:,}. Keep the manifest's order, or name each circuit's file."
            )
        yield index, histogram

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import NoiseModel, pauli_error

from pec_denoiser import (
    Denoiser,
    InputError,
    analysis,
    depolarizing,
    fit,
    mitigate,
    trotter_circuit,
)
from tests.estimation.support import planned
from tests.support import limit_values

FIXTURES = Path(__file__).parents[1] / "fixtures"
CIRCUIT = trotter_circuit(4, 1.0, 4, state="neel")
NOISE = depolarizing(0.01)


@pytest.mark.filterwarnings("error::pec_denoiser.errors.MitigationWarning")
@pytest.mark.parametrize(("name", "value"), [("sampled", -0.622457552), ("folded", -0.677283187)])
def test_tables_of_format_1_open_and_give_the_same_value(name, value):
    table = Denoiser.load(FIXTURES / f"table-v1-{name}.json")
    assert table.method == name
    assert limit_values(planned(CIRCUIT, "Z0", NOISE, denoiser=table))[0] == pytest.approx(
        value, abs=1e-8
    )


def lopsided():
    """A CX whose control alone is noisy, which no channel of the brickwall can undo."""
    circuit, model = QuantumCircuit(2), NoiseModel()
    circuit.cx(0, 1)
    model.add_quantum_error(pauli_error([("IX", 0.1), ("II", 0.9)]), "cx", [0, 1])
    return circuit, ["Z0", "Z1"], model


def test_a_table_of_format_2_rescales_its_own_observables():
    table = Denoiser.load(FIXTURES / "table-v2-rescaled.json")
    assert limit_values(planned(*lopsided(), denoiser=table)) == pytest.approx([1, 1], abs=1e-3)
    assert analysis.expectation(*lopsided(), denoiser=table) == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("method", ["sampled", "folded", "none"])
def test_round_trip(method, tmp_path):
    found = fit(CIRCUIT, NOISE, ["Z0", "X1 X2 - Z3"], method=method, starts=1)
    found.save(tmp_path / "new folder" / "table.json")
    loaded = Denoiser.load(tmp_path / "new folder" / "table.json")
    assert loaded == found
    first, second = (mitigate(CIRCUIT, "Z0", NOISE, denoiser=d, seed=1) for d in (found, loaded))
    assert first.to_dict() == second.to_dict()


def test_a_folded_table_serves_sums_of_its_observables_and_nothing_else():
    table = fit(CIRCUIT, NOISE, ["Z0", "Z1"], method="folded")
    values = limit_values(planned(CIRCUIT, ["Z0", "Z1", "2 Z0 - Z1 + 1"], NOISE, denoiser=table))
    assert values[2] == pytest.approx(2 * values[0] - values[1] + 1)
    with pytest.raises(InputError, match="'Z2' is no sum"):
        mitigate(CIRCUIT, "Z2", NOISE, denoiser=table)


def damaged(content, kind):
    channel = content["walls"][0]["half_layers"][0][0]
    if kind == "eta":
        channel["eta"][0] += 0.1
    elif kind == "nan":
        channel["alpha"] = np.nan
    elif kind == "qubit":
        channel["qubits"][0] = 9
    elif kind == "version":
        content["version"] = 99
    elif kind == "walls":
        content["walls"] = []
    return json.dumps([1] if kind == "other" else content)[: 500 if kind == "cut" else None]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("eta", "add up to 1"),
        ("nan", "alpha.*finite"),
        ("qubit", "between 0 and 3"),
        ("version", "version 99.*Upgrade"),
        ("walls", "one wall a segment"),
        ("other", "not a denoiser table"),
        ("cut", "cut short"),
    ],
)
def test_damage_is_named(kind, words, tmp_path):
    content = json.loads((FIXTURES / "table-v1-sampled.json").read_text(encoding="utf-8"))
    (tmp_path / "table.json").write_text(damaged(content, kind))
    with pytest.raises(InputError, match=words):
        Denoiser.load(tmp_path / "table.json")

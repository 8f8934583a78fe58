"""Labels, sums and HamLib's files, with their right values."""

import json
import zipfile

import h5py
import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import SparseObservable

from pec_denoiser import InputError, depolarizing, load_job, mitigate
from pec_denoiser.circuits.observables import input_notes
from pec_denoiser.cli import main
from pec_denoiser.io.hamiltonians import load_hamiltonian
from pec_denoiser.operators.observables import read_observables
from tests.inputs.support import check_mitigated, exact, pair

PROJECTORS = {"11": 0.1424, "00": 0.7964, "+1": 0.0758}
HAMLIB = "(-1.5+0j) [] +\n0j [Y0] +\n(0.5-0j) [X0 X1] +\n-2e-02 [Z1] +\n(-0-0j) [Z0] +\n1e-18j [Y1]"
TERMS = {"I": -1.5, "X0 X1": 0.5, "Z1": -0.02}


def terms(given, width):
    return read_observables(given, [width])[0].operator.to_dict()


def test_labels_with_projectors():
    given = [*PROJECTORS, {"11": 1, "00": -0.5}]
    result = check_mitigated(pair(), given, [*PROJECTORS.values(), 0.1424 - 0.3982])
    assert list(result.labels[:3]) == list(PROJECTORS)


def test_labels_with_projectors_in_a_job(tmp_path, capsys):
    (tmp_path / "pair.qasm").write_text(qasm2.dumps(pair()))
    (tmp_path / "h.json").write_text('{"11": 1, "0I": 0, "00": -0.5}')
    (tmp_path / "job.toml").write_text(
        'seed = 1\ncircuit.file = "pair.qasm"\nbackend.depolarizing = 0.01\n[estimate]\n'
        'observables = ["11", ["00"], {"+1" = 1}]\nhamiltonian = "h.json"\nshots = 1e6'
    )
    with pytest.raises(SystemExit) as stop:
        main(["run", str(tmp_path / "job.toml"), "--out", str(tmp_path / "run"), "--json"])
    assert stop.value.code == 0
    rows = json.loads(capsys.readouterr().out)["observables"]
    for row, value in zip(rows, [*PROJECTORS.values(), 0.1424 - 0.3982], strict=True):
        assert row["value"] == pytest.approx(value, abs=4.5 * row["std"] + 2e-4)


@pytest.mark.parametrize(
    ("text", "width", "expected", "noted"),
    [
        ("Z0", 2, {"Z0": 1}, False),
        ("Z0 Z1", 5, {"Z0 Z1": 1}, False),
        ("Z0Z1", 3, {"Z0 Z1": 1}, False),
        ("Z0Z1", 4, {"Z0 Z1": 1}, True),
        ("-X1", 3, {"X1": -1}, True),
        ("1-Z0", 4, {"Z0": -1, "I": 1}, True),
        ("Z10", 11, {"Z10": 1}, False),
        ("-ZZ", 2, {"Z0 Z1": -1}, False),
        ("1", 2, {"I": 1}, False),
    ],
)
def test_sums_stay_sums_and_say_when_qiskit_would_differ(text, width, expected, noted):
    assert terms(text, width) == expected
    assert bool(input_notes(QuantumCircuit(width), text)) == noted


@pytest.mark.parametrize(
    "label", ["1", "I0", "0Z", "-I", "Z10", "-ZZ", "1Z0", "Z0Z0", "I0I1", "rl"]
)
def test_other_texts_of_qiskits_letters_are_its_labels(label):
    assert terms(label, len(label)) == terms(SparseObservable(label), len(label))


def test_z0_among_projectors_is_reported():
    (note,) = input_notes(pair(), {"Z0": 1, "0Z": 1})
    assert "SparseObservable('Z0')" in note


@pytest.mark.parametrize("label", ["11", "+1", "1I", {"00": 1}, "0000"])
def test_a_label_of_the_wrong_length_is_no_number(label):
    with pytest.raises(InputError, match="but the circuit has 3"):
        read_observables(label, [3])


@pytest.mark.parametrize("power", [150, -150, 300, 18, -24])
def test_coefficients_beyond_the_range_are_refused_with_a_unit(power):
    with pytest.raises(InputError, match=f"Divide the observable by 1e{power},"):
        mitigate(pair(), {"ZZ": 2 * 10.0**power}, depolarizing(0.01))


@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_values_scale_to_the_ends_of_the_range(method):
    def scaled(size):
        observable = {"ZZ": size, "XX": size / 2, "YI": size * 1e-200, "IY": 0j}
        options = {"method": method, "starts": 1, "seed": 1}
        result = mitigate(pair(), observable, depolarizing(0.03), **options)
        return np.array([result.values[0], result.stds[0], result.biases[0]]) / size

    plain = scaled(1.0)
    assert scaled(1e17) == pytest.approx(plain, abs=1e-4)
    assert scaled(1e-16) == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize("text", [HAMLIB, HAMLIB.encode(), HAMLIB.replace("\n", " ")])
def test_hamlibs_text_is_an_observable(text):
    ((label, operator),) = read_observables(text, [2])
    assert (label, operator.to_dict()) == ("0.5 X0 X1 - 0.02 Z1 - 1.5", TERMS)


@pytest.fixture
def hamlib(tmp_path):
    with h5py.File(path := tmp_path / "tfim.hdf5", "w", libver="latest") as file:
        file["graph-1D_Lx-2_h-1"] = HAMLIB
        file["graph-1D_Lx-2_h-1"].attrs["nqubits"] = 2
        file["deep/fixed"] = np.bytes_("1.0 [Z0]")
        file["ham_molec"] = "0.5 [0^ 1] +\n0.5 [1^ 0]"
        file["edges"] = [[0, 1]]
    return path


def test_a_job_picks_a_dataset(hamlib):
    (hamlib.parent / "pair.qasm").write_text(qasm2.dumps(pair()))
    (path := hamlib.parent / "job.toml").write_text(
        'circuit.file = "pair.qasm"\nbackend.depolarizing = 0.01\n[estimate]\n'
        'hamiltonian = "tfim.hdf5"\nhamiltonian_key = "/graph-1D_Lx-2_h-1/"'
    )
    job = load_job(path)
    assert job.observables[0].label == "graph-1D_Lx-2_h-1"
    assert exact(job.circuit, job.observables) == pytest.approx(exact(pair(), TERMS))
    assert load_hamiltonian(hamlib, [2], "deep/fixed").operator.to_dict() == {"Z0": 1}


def test_a_lone_dataset_needs_no_key_and_its_text_no_hdf5(tmp_path):
    with h5py.File(tmp_path / "one.h5", "w") as file:
        file["ham_JW-2"] = HAMLIB
    (tmp_path / "one.txt").write_text(HAMLIB)
    for name in ("one.h5", "one.txt"):
        assert load_hamiltonian(tmp_path / name, [2]).operator.to_dict() == TERMS


def test_refusals_of_hdf5_files(hamlib):
    short, archive = hamlib.with_name("short.hdf5"), hamlib.with_suffix(".zip")
    short.write_bytes(hamlib.read_bytes()[:900])
    with zipfile.ZipFile(archive, "w") as packed:
        packed.write(hamlib)
    for path, key, words in [
        (hamlib, None, "hamiltonian_key.*3 keys: deep/fixed, graph-1D_Lx-2_h-1, ham_molec$"),
        (hamlib, "graph-1D_Lx-2_h-2", "no key 'graph-1D_Lx-2_h-2'.*keys: graph-1D_Lx-2_h-1"),
        (hamlib, "ham_molec", "key 'ham_molec', line 1: .*to qubits first"),
        (short, None, "Copy or unpack it again"),
        (archive, None, "Unpack it"),
        (__file__, "a", "no HDF5 file"),
    ]:
        with pytest.raises(InputError, match=words):
            load_hamiltonian(path, [2], key)

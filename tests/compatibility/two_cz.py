"""Calls on a circuit with special angles, whose RZZ gates took two CZ each in the release dbb733b.

Run with that release in an empty folder, this wrote `fixtures/two-cz`. Do not adapt it to new code.
"""

from math import pi

from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import NoiseModel, depolarizing_error

from pec_denoiser import depolarizing, fit, imperfect, learning_layers, submit, with_learned_noise

LABELS = ["IIIZ", "IZZI"]
OPTIONS = {"method": "folded", "gains": [1], "max_bases": 1}
RUNS = {
    "simulator": {"shots": 4000},
    "calibrated": {"shots": 20_000, "shots_per_draw": 125},
    "learned": {"shots": 4000, "shots_per_draw": 200},
}


def circuit():
    """The first layer has a gate that one CZ makes, beside one that needs two."""
    found = QuantumCircuit(4)
    found.ry(0.6, range(4))
    found.rzz(-pi / 2, 0, 1)
    found.rzz(0.8, 2, 3)
    found.rx(0.3, range(4))
    found.rzz(pi / 2, 1, 2)
    found.rx(0.3, range(4))
    return found


def backend(run):
    if run == "simulator":
        model = NoiseModel(["rz", "sx", "cz"])
        model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cz")
        return model
    device = imperfect(depolarizing(0.02), qubits=4, seed=3)
    if run == "calibrated":
        return device
    # The layers of generic angles, as the release gave them for any. YZ is on no coupler.
    generic = QuantumCircuit(4)
    generic.rzz(1, [0, 2, 1], [1, 3, 2])
    layers = learning_layers(generic, device, layout=range(4))
    terms = [("IZZI", 0.002), ("IIXY", 0.01), ("XIII", 0.008), ("YIIZ", 0.003), ("IIZX", 0.01)]
    return with_learned_noise(device, layers, [PauliLindbladMap.from_list(terms)] * len(layers))


def submitted(run, folder=None, **changes):
    options = OPTIONS | RUNS[run] | {"layout": [0, 1, 2, 3], "seed": 1, "confirm": True} | changes
    return submit(circuit(), LABELS, backend(run), folder or run, **options)


def table():
    return fit(circuit(), LABELS, backend("simulator"), **OPTIONS)


if __name__ == "__main__":
    for name in RUNS:
        submitted(name).collect()
    table().save("table.json")

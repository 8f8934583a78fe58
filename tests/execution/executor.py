"""What the stand-in does with a program: draw its twirls, and run its rows on Aer."""

import json
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Measure, QuantumCircuit, Reset
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.utils.backend_decoder import properties_from_server_data


class Drawn(NamedTuple):
    """An item's circuit, the angles of each row, and what else its samplex has put out."""

    circuit: QuantumCircuit
    angles: np.ndarray
    outputs: dict


def drawn(item, rng):
    if not hasattr(item, "samplex"):
        return Drawn(item.circuit, np.atleast_2d(item.circuit_arguments), {})
    given = item.samplex_arguments
    values = given["parameter_values"] if "parameter_values" in given else np.zeros(0)
    values = np.broadcast_to(values, (*item.shape, values.shape[-1])).reshape(item.size(), -1)
    distinct, which = np.unique(values, axis=0, return_inverse=True)
    outputs = {}
    item.samplex.finalize()
    for number, row in enumerate(distinct):
        inputs, rows = {"parameter_values": row} if row.size else {}, which == number
        sampled = item.samplex.sample(inputs, int(rows.sum()), rng, max_workers=1)
        for name, array in sampled.items():
            blank = np.zeros((len(values), *array.shape[1:]), array.dtype)
            outputs.setdefault(name, blank)[rows] = array
    return Drawn(item.circuit, outputs.pop("parameter_values").astype(float), outputs)


def instructions(circuit):
    """The name, qubits and parameters of everything in a circuit and in its branches."""
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        yield item.name, qubits, item.operation.params
        for block in getattr(item.operation, "blocks", ()):
            for name, inner, params in instructions(block):
                yield name, [qubits[index] for index in inner], params


def executed(items, shots, props, dt, rng):
    """The bits of the register "outcome" for each item, by row and shot."""
    circuits = {}
    for item in items:
        # Items of several rounds have equal circuits, and share one call of Aer.
        key = repr(list(instructions(item.circuit))) if len(item.angles[0]) else id(item)
        circuits.setdefault(key, []).append(item)
    firsts = [own[0].circuit for own in circuits.values()]
    used = sorted({q for c in firsts for _, qubits, _ in instructions(c) for q in qubits})
    simulator, found = _simulator(json.dumps(_cut(props, used)), dt), {}
    for wide, own in zip(firsts, circuits.values(), strict=True):
        circuit = QuantumCircuit(len(used))
        circuit.add_register(*wide.cregs)
        for item in wide.data:
            plain = {"measure_2": Measure(), "reset_2": Reset()}.get(item.name, item.operation)
            qubits = [used.index(wide.find_bit(qubit).index) for qubit in item.qubits]
            circuit.append(plain, qubits, item.clbits)
        bits = _bits(simulator, circuit, np.vstack([item.angles for item in own]), shots, rng)
        ends = np.cumsum([len(item.angles) for item in own])
        found |= zip(map(id, own), np.split(bits, ends[:-1]), strict=True)
    return [found[id(item)] for item in items]


def _bits(simulator, circuit, angles, shots, rng):
    """Rows that are repeated equally often share one Aer run."""
    distinct, which, repeats = np.unique(angles, axis=0, return_inverse=True, return_counts=True)
    bits = np.zeros((len(angles), shots, circuit.cregs[0].size), bool)
    for count in np.unique(repeats).tolist():
        # Aer's seeds of the rows of one run are 2113 apart, and each shot may use one.
        numbers = np.flatnonzero(repeats == count)
        for part in np.split(numbers, len(numbers) if count * shots > 2113 else 1):
            binds = dict(zip(circuit.parameters, distinct[part].T.tolist(), strict=True))
            run = {"shots": shots * count, "seed_simulator": rng.integers(2**62), "memory": True}
            result = simulator.run(circuit, parameter_binds=binds and [binds], **run).result()
            for place, number in enumerate(part):
                words = [word.split()[-1][::-1] for word in result.get_memory(place)]
                read = np.array([[bit == "1" for bit in word] for word in words])
                bits[which == number] = read.reshape(count, shots, -1)
    return bits


def _cut(props, used):
    """The calibration of the qubits `used`, numbered from 0, as Aer's device model needs it."""
    # A measurement's error is the readout error, which Aer would otherwise apply twice.
    doubled = ("measure", "measure_2", "reset_2")
    gates = [
        gate | {"qubits": [used.index(qubit) for qubit in gate["qubits"]]}
        for gate in props["gates"]
        if set(gate["qubits"]) <= set(used) and gate["gate"] not in doubled
    ]
    # An error of 1 says that an RZZ was not benchmarked. Here it then works as well as its CZ.
    of_cz = {tuple(gate["qubits"]): gate["parameters"] for gate in gates if gate["gate"] == "cz"}
    for gate in (gate for gate in gates if gate["gate"] == "rzz"):
        if any(e["name"] == "gate_error" and e["value"] == 1 for e in gate["parameters"]):
            gate["parameters"] = of_cz[tuple(gate["qubits"])]
    frequency = {"name": "frequency", "unit": "GHz", "value": 5.0}
    qubits = [[*props["qubits"][q], props["qubits"][q][0] | frequency] for q in used]
    return props | {"qubits": qubits, "gates": gates, "general": [], "general_qlists": []}


@cache
def _simulator(props, dt):
    properties = properties_from_server_data(json.loads(props), None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        noise = NoiseModel.from_backend_properties(properties, dt=dt * 1e-9)
    return AerSimulator(noise_model=noise, max_parallel_threads=1)

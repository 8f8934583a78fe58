"""Twirls that are put together from shared instructions, against Qiskit's own binding."""

import gc
import weakref

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from pec_denoiser.circuits import binding


def template(kind):
    circuit, angles = QuantumCircuit(3, 3, global_phase=0.2), ParameterVector("angle", 12)
    for k in reversed(range(12)):
        (circuit.rz if k % 2 else circuit.rx)(angles[k], k % 3)
        circuit.sx(k % 3)
        circuit.rzz(0.1 * k, 0, 1)
        circuit.delay(k, 2)
        circuit.barrier()
    circuit.measure([0, 1, 2], [2, 0, 1])
    if kind == "two angles":
        circuit.r(angles[0], angles[1], 0)
    elif kind == "expression":
        circuit.rz(2 * angles[0], 0)
    elif kind == "condition":
        with circuit.if_test((0, 1)):
            circuit.x(0)
    return circuit


@pytest.mark.parametrize("kind", ["plain", "two angles", "expression", "condition"])
def test_every_row_is_what_qiskit_binds(kind, monkeypatch):
    monkeypatch.setattr(binding, "_MOST_ROTATIONS", 20)
    templates, rng = [template(kind), template("plain")], np.random.default_rng(0)
    binder = binding.Binder()
    for count in (3, 30):
        rows = [(templates[k % 2], rng.integers(-3, 4, 12) * np.pi / 2) for k in range(count)]
        names = [f"row-{k}" for k in range(count)]
        found = binder.bound(rows, names)
        assert found == [each.assign_parameters(angles) for each, angles in rows]
        assert [circuit.name for circuit in found] == names


def test_discarded_circuits_are_freed():
    gc.disable()
    try:
        circuit = weakref.ref(template("plain"))
        binding.discarded(1 << 30)
        assert circuit() is None
    finally:
        gc.enable()

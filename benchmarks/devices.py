"""Six qubits on IBM's calibration snapshots, simulated on Aer, at 1,000,000 shots.

The error is the root mean square over the six ⟨Z⟩ of the Néel state's evolution. The raw error
is from a run of its own with as many shots.
"""

from __future__ import annotations

from functools import partial

from qiskit import QuantumCircuit

from benchmarks.common import OURS, Row, Tables, every_z, ideal_z, rms, side_by_side
from pec_denoiser import InputError, mitigate, trotter_circuit
from pec_denoiser._util.ibm_account import named_backend

MODELS = ("heisenberg", "kicked-ising")


def circuit_for(model: str) -> QuantumCircuit:
    if model == "heisenberg":
        return trotter_circuit(6, 1.0, 4, periodic=False, state="neel")
    return trotter_circuit(6, 2.8, 8, model=model, periodic=False, state="neel", field=0.8)


def on_device(name: str, model: str) -> list[Row]:
    circuit, rows = circuit_for(model), []
    call = partial(mitigate, circuit, every_z(6), named_backend(name), shots=10**6)
    ideal = ideal_z(circuit, range(6))
    raw = rms(call(method="none", seed=2).values - ideal)
    for method, options in OURS.items():
        row: Row = {"backend": name, "circuit": model, "asked": method}
        try:
            result = call(seed=1, **options)
        except InputError:
            if not options:  # Only the sampled denoiser needs more than every device offers.
                raise
            rows.append(row | {"ran": "refused"})
        else:
            error = rms(result.values - ideal)
            figures = {"raw error": raw, "error": error, "raw ÷ error": raw / error}
            rows.append(row | {"ran": result.description} | figures)
    return rows


def run(quick: bool) -> Tables:
    names = ["fake_fez"] if quick else ["fake_fez", "fake_boston", "fake_sherbrooke", "fake_miami"]
    models = MODELS[:1] if quick else MODELS
    found = side_by_side(partial(on_device, name, model) for name in names for model in models)
    return {"snapshots": [row for rows in found for row in rows]}

"""Six qubits on IBM's calibration snapshots, simulated on Aer, at 1,000,000 shots.

The error is the root mean square over the six ⟨Z⟩ of the Néel state's evolution. The raw error
is from a run of its own with as many shots. The time covers loading the snapshot, compiling,
fitting and running.
"""

from __future__ import annotations

from qiskit import QuantumCircuit

from benchmarks.common import Row, alone, every_z, ideal_z, rms, timed
from pec_denoiser import InputError, mitigate, trotter_circuit
from pec_denoiser._util.ibm_account import named_backend


def circuit_for(model: str) -> QuantumCircuit:
    if model == "heisenberg":
        return trotter_circuit(6, 1.0, 4, periodic=False, state="neel")
    return trotter_circuit(6, 2.8, 8, model=model, periodic=False, state="neel", field=0.8)


def on_device(name: str, model: str, method: str) -> Row:
    circuit = circuit_for(model)
    row: Row = {"backend": name, "circuit": model, "asked": method}
    try:
        result, seconds = timed(
            lambda: mitigate(
                circuit, every_z(6), named_backend(name), shots=10**6, method=method, seed=1
            )
        )
    except InputError:
        return row | {"ran": "refused"} | dict.fromkeys(("raw error", "error", "gain", "time (s)"))
    ideal = ideal_z(circuit, range(6))
    bare = mitigate(circuit, every_z(6), named_backend(name), shots=10**6, method="none", seed=2)
    raw, error = rms(bare.values - ideal), rms(result.values - ideal)
    figures = {"raw error": raw, "error": error, "gain": raw / error, "time (s)": seconds}
    return row | {"ran": result.description} | figures


def run(quick: bool) -> list[Row]:
    names = ["fake_fez"] if quick else ["fake_fez", "fake_boston", "fake_sherbrooke", "fake_miami"]
    return [
        alone(on_device, name, model, method)
        for name in names
        for model in ("heisenberg", "kicked-ising")
        for method in ("auto", "sampled")
    ]

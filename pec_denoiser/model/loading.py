"""Circuits and Hamiltonians from users' files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from qiskit import QuantumCircuit

from pec_denoiser.files import read_text
from pec_denoiser.model.observables import Observable, parse


def load_circuit(path: Path) -> QuantumCircuit:
    return QuantumCircuit.from_qasm_str(read_text(path, "circuit file", comment="//"))


def load_hamiltonian(path: Path, widths: Sequence[int]) -> Observable:
    lines = [line for line in read_text(path, "Hamiltonian file").splitlines() if line.strip()]
    return Observable(path.stem, parse(" + ".join(lines), widths))

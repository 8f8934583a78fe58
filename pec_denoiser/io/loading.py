"""Circuits from users' files. A refusal names the file, the line and the cause."""

import io
import os
import struct
import subprocess
import sys

from qiskit import QiskitError, QuantumCircuit, qpy

from pec_denoiser._util.files import OLDEST_QPY, Fault, decode, read_bytes
from pec_denoiser.circuits.flatten import MAX_GATES, MAX_QUBITS, read_steps
from pec_denoiser.errors import InputError
from pec_denoiser.io import qpy_trial
from pec_denoiser.io.qasm import COMMENTS, read_qasm
from pec_denoiser.io.qasm_survey import MAX_BITS

#: Room for `MAX_GATES` gates in any of the formats.
MAX_CIRCUIT_BYTES = 128 * 2**20


def load_circuit(path: str | os.PathLike[str]) -> QuantumCircuit:
    """The circuit in an OpenQASM 2, OpenQASM 3 or QPY file. The content tells which it is."""
    content = read_bytes(path, "circuit file", most=MAX_CIRCUIT_BYTES)
    try:
        if content.startswith(b"QISKIT"):
            return _read_qpy(content)
        return read_qasm(decode(content, f"circuit file {path}", comments=COMMENTS))
    except Fault as fault:
        raise fault.in_file(path) from None


def _read_qpy(content: bytes) -> QuantumCircuit:
    _check_qpy_header(content)
    # Generous limits: 512 MiB plus 100 times the file, and a minute plus 4 s a MiB.
    command = [sys.executable, "-P", qpy_trial.__file__, str(2**29 + 100 * len(content))]
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    try:
        trial = subprocess.run(
            command,
            input=content,
            capture_output=True,
            check=True,
            env=os.environ | threads,
            timeout=60 + len(content) / 2**18,
        )
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
        cause = (
            "Loading it ran out of memory or time. If this process has a memory limit, as from "
            "ulimit, raise it. Otherwise the file is damaged: save it again with qiskit.qpy.dump."
        )
    else:
        cause = trial.stdout.decode(errors="replace").strip()
    if cause:
        raise Fault(None, cause)
    (circuit,) = qpy.load(io.BytesIO(content))
    try:
        read_steps(circuit)
    except (InputError, QiskitError) as error:
        raise Fault(None, str(error)) from None
    return circuit


def _check_qpy_header(content: bytes) -> None:
    try:
        version, programs = struct.unpack_from("!6xB3xQ", content)
        if version < OLDEST_QPY:
            raise Fault(
                None,
                f"QPY version {version} can hold expressions that are not safe to evaluate. If you "
                "trust the file, load it with qiskit.qpy.load and save it with qiskit.qpy.dump.",
            )
        if version > qpy.QPY_VERSION:
            raise Fault(None, f"QPY version {version} needs a newer Qiskit. Upgrade it.")
        if programs != 1:
            raise Fault(None, f"It holds {programs:,} circuits. Save the one you want on its own.")
        start = struct.unpack_from("!Q", content, 20)[0] if version >= 16 else 20
        sizes = struct.unpack_from("!5xII12xQ", content, start)
    except (struct.error, OverflowError):
        raise Fault(None, "It is cut short. Save it again with qiskit.qpy.dump.") from None
    limits = {"qubits": MAX_QUBITS, "classical bits": MAX_BITS, "gates": MAX_GATES}
    for size, (kind, most) in zip(sizes, limits.items(), strict=True):
        if size > most:
            raise Fault(None, f"It has {size:,} {kind}, more than the limit of {most:,}.")

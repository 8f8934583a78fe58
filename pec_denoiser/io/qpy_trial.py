"""A trial load of a QPY file, run as a program with limited memory.

Qiskit's reader trusts the sizes in a file, and a damaged one can end the process that reads it.
The file comes on standard input; why it is refused, if it is, goes to standard output.
"""

import contextlib
import io
import sys
from typing import Any


def expanded(circuit: Any, most: int, known: dict[int, tuple[Any, int]]) -> int:
    """How many gates the circuit's definitions unfold to, counted until they pass `most`."""
    if id(circuit) not in known:
        total = 0
        for item in circuit.data:
            total += 1
            if not item.is_standard_gate() and item.name != "unitary":
                inner = getattr(item.operation, "definition", None)
                for block in getattr(item.operation, "blocks", [] if inner is None else [inner]):
                    total += expanded(block, most, known)
            if total > most:
                break
        # The circuit is kept so that no other can take its id.
        known[id(circuit)] = (circuit, total)
    return known[id(circuit)][1]


def main(memory: int, most: int) -> None:
    from qiskit import qpy

    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    try:
        (circuit,) = qpy.load(io.BytesIO(sys.stdin.buffer.read()))
        if expanded(circuit, most, {}) > most:
            print(f"Its gates expand to more than {most:,}, the limit.")
    except BaseException as error:  # A panic in Qiskit's Rust code is no `Exception`.
        cause = ascii(" ".join(str(error).split()) or type(error).__name__)[1:-1]
        print(f"It is damaged or cut short ({cause:.120}). Save it again with qiskit.qpy.dump.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

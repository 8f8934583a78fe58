"""A trial load of a QPY file, run as a program with limited memory.

Qiskit's reader trusts the sizes in a file, and a damaged one can end the process that reads it.
The file comes on standard input; why it is refused, if it is, goes to standard output.
"""

import contextlib
import io
import sys
from pathlib import Path


def main(room: int) -> None:
    """Load with `room` more bytes than Qiskit has reserved already, which may be over a GiB."""
    from qiskit import qpy

    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        reserved = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
        # This fails, and may, where the user's own limit is lower.
        resource.setrlimit(resource.RLIMIT_DATA, (reserved + room,) * 2)
    try:
        qpy.load(io.BytesIO(sys.stdin.buffer.read()))
    except MemoryError:
        sys.exit(1)
    except BaseException as error:  # A panic in Qiskit's Rust code is no `Exception`.
        cause = ascii(" ".join(str(error).split()) or type(error).__name__)[1:-1]
        print(f"It is damaged or cut short ({cause:.120}). Save it again with qiskit.qpy.dump.")


if __name__ == "__main__":
    main(int(sys.argv[1]))

"""The real Runtime client, tied to the stand-in, in this process and in separate ones."""

import json
import multiprocessing
import os
import signal
import sys
from collections import Counter
from pathlib import Path

import pytest
import qiskit_ibm_runtime
from numba.core.registry import cpu_target
from qiskit_ibm_runtime.accounts import AccountManager
from qiskit_ibm_runtime.qiskit_runtime_service import QiskitRuntimeService

from pec_denoiser._util import ibm_client
from pec_denoiser.circuits.twirls import flipped_bits
from pec_denoiser.cli import main
from pec_denoiser.execution import provider
from pec_denoiser.execution.ibm import packing
from pec_denoiser.execution.ibm import provider as ibm
from pec_denoiser.runs import directory
from pec_denoiser.runs.book import Book
from pec_denoiser.runs.run import stored
from tests.conftest import require_loopback  # Importing it blocks every other socket.
from tests.execution.standin import INSTANCE, TOKEN

# Done here once, so that no forked process has to.
cpu_target.target_context.refresh()

ROOT = Path(__file__).parents[2]
#: A job is cut at this many shots, so that a small run has several.
JOB_SHOTS = 200
JOB = """
seed = 3
[circuit]
model = "heisenberg"
qubits = 2
time = 0.3
steps = 1
state = "neel"
[backend]
name = "ibm_loop"
[denoiser]
method = "none"
[estimate]
observables = ["Z0", "X0 X1"]
shots = 600
shots_per_draw = 50
"""


def tie(patch, url, job_shots=JOB_SHOTS):
    """Point every address that the client knows at `url`, and shorten all pauses.

    Returns the list that the account name of every client made afterwards goes into.
    """
    require_loopback(url.removeprefix("http://").rpartition(":")[0])
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("QISKIT_IBM_"):
            patch.delenv(name)
    for name in ("IAM_URL", "GLOBAL_SEARCH_URL", "GLOBAL_CATALOG_URL"):
        patch.setenv(name, url)
    # Otherwise the client inspects the whole call stack for every request.
    patch.setenv("USAGE_DATA_OPT_OUT", "True")
    accounts = []

    def service(name=None, instance=None):
        accounts.append(name)
        return QiskitRuntimeService(
            channel="ibm_quantum_platform",
            token=TOKEN,
            instance=instance or INSTANCE,
            url=url,
            url_resolver=lambda *_: url,
        )

    patch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", service)
    patch.setattr(AccountManager, "get", lambda **_: pytest.fail("a saved account was read"))
    patch.setattr(ibm_client, "PAUSES", (0.01, 0.01, 0.01))
    patch.setattr(provider, "POLL", (0.01, 0.05))
    patch.setattr(ibm.IbmProvider, "settle", 0.06)
    patch.setattr(ibm, "RATE", (5, 0.0))
    patch.setattr(packing, "LIMITS", packing.LIMITS._replace(executions=job_shots))
    return accounts


class Command:
    """`pec-denoiser ARGUMENTS` in a process of its own.

    Args:
        stop: `(signal, "before" | "after", file, n)`: the process signals itself at the n-th
            write of a file whose path holds `file`.
    """

    def __init__(self, folder, *arguments, url=None, stop=None, job_shots=JOB_SHOTS):
        # Forked from a server that has the libraries loaded, which saves seconds a process.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "pec_denoiser.runs.run", "pec_denoiser.io.job"])
        self._output = Path(folder) / f"output-{os.urandom(4).hex()}"
        given = (str(folder), list(map(str, arguments)), url, stop, self._output, job_shots)
        self.process = context.Process(target=_child, args=given, daemon=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
            self.process.start()

    def wait(self):
        self.process.join(120)
        if self.process.is_alive():
            self.process.kill()
            pytest.fail("the command hangs")
        self.code = self.process.exitcode
        self.out, self.err = (self._output.with_suffix(s).read_text() for s in (".out", ".err"))
        return self

    def json(self):
        assert self.wait().code == 0, self.err
        return json.loads(self.out)


def _child(folder, arguments, url, stop, output, job_shots):
    os.chdir(folder)
    patch = pytest.MonkeyPatch()
    sys.stdout, sys.stderr = (output.with_suffix(s).open("w", 1) for s in (".out", ".err"))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if url:
        tie(patch, url, job_shots)
    if stop:
        number, when, file, nth = stop
        write, seen = directory.write_atomically, []

        def writing(path, content):
            seen.extend([path] * (file in str(path)))
            due = file in str(path) and len(seen) == nth
            if due and when == "before":
                signal.raise_signal(number)
            write(path, content)
            if due:
                signal.raise_signal(number)

        patch.setattr(directory, "write_atomically", writing)
        patch.setattr(directory, "SAVE_INTERVAL", 0.0)
    main(arguments)


def assert_counted_once(standin, folder, shots):
    """The counts on disk are those of one finished job for each chunk, and add up to `shots`."""
    jobs, total, chunks = {job.id: job for job in standin.jobs}, 0, []
    settings = stored(folder).planned.experiment.settings
    book, stored_rows = Book(directory.RunDirectory(folder), [s.shots for s in settings]), []
    while len(stored_rows) < len(settings):
        stored_rows += book.stored_rows(len(stored_rows))
    for file in (Path(folder) / "counts").glob("*.json"):
        content = json.loads(file.read_text())
        job, kept = jobs[content["job"]], Counter()
        for index, counts in content["counts"].items():
            flips = flipped_bits(settings[int(index)].twirl, len(next(iter(counts))))
            mask = flips[::-1] * stored_rows[int(index)].boxed
            for word, count in counts.items():
                kept[
                    "".join(str(int(bit) ^ flip) for bit, flip in zip(word, mask, strict=True))
                ] += count
        rows = (row for bits in job.outcomes for row in bits)
        assert kept == Counter("".join("01"[int(bit)] for bit in row[::-1]) for row in rows)
        total += kept.total()
        chunks.append(job.chunk)
    assert sorted(chunks) == sorted(standin.per_chunk())
    assert total == shots == json.loads((Path(folder) / "result.json").read_text())["shots"]

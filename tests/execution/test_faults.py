"""Each write of a device run fails in turn. No counts are lost, and nothing is bought unasked."""

import errno
import itertools
import re
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from qiskit import QuantumCircuit
from qiskit.providers import JobError, JobStatus
from qiskit.result import Result

from pec_denoiser import (
    ExecutionError,
    InputError,
    MitigationWarning,
    Run,
    depolarizing,
    imperfect,
    mitigate,
    submit,
)
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.api import execute
from pec_denoiser.cli.runs import _confirmation
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import make_plan
from pec_denoiser.runs import directory
from tests.execution import test_ibm
from tests.execution.device import Device, Job, Retrieving
from tests.execution.test_other_devices import OBSERVABLES, as_a_new_process, pair

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
#: Two jobs of four circuits.
OPTIONS = {"method": "none", "shots": 800, "seed": 1}
QUESTION = "were sent before and cannot be found"


class Killed(BaseException):
    """The end of a process. Whatever it still tries to write is lost."""


class Disk:
    """Fails at its write number `nth`, and at all later ones until it is mended."""

    def __init__(self, patch, fault, nth, within=""):
        self.fault, self.left, self.within, self.failed = fault, nth, within, None
        patch.setattr(directory, "write_atomically", self.write)

    def write(self, path, content):
        data = content.encode() if isinstance(content, str) else content
        path.parent.mkdir(exist_ok=True)
        self.left -= bool(re.search(self.within, str(path)))
        if self.left >= 0 or not self.fault or "pec-denoiser-" in path.parent.parent.name:
            return path.write_bytes(data)
        if self.fault == "truncated" and not self.failed:
            path.write_bytes(data[: len(data) // 2])
        self.failed = self.failed or path
        raise OSError(errno.ENOSPC, "No space left on device") if self.fault == "full" else Killed


@pytest.fixture(autouse=True)
def quick_jobs(monkeypatch, tmp_path):
    """Each job has counts of its own, without a simulation."""

    def result(job):
        if job.state == JobStatus.CANCELLED:
            raise JobError("The job has no result.")
        job.state = JobStatus.DONE
        counts = {"0x0": job.shots - job.number - 1, "0x3": job.number + 1}
        entry = {"shots": job.shots, "success": True, "data": {"counts": counts}}
        entries = [entry | {"header": {"name": circuit.name}} for circuit in job.circuits]
        return Result.from_dict({"success": True, "results": entries})

    monkeypatch.setattr(Job, "result", result)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def caller(backend, circuit=None, observables=OBSERVABLES, options=OPTIONS):
    """`mitigate` for a directory and a confirmation, with one plan for all calls."""
    arguments = Arguments.read(circuit or pair(), observables, backend, options)
    plan = make_plan(arguments)
    return lambda folder, confirm=True: execute(arguments, folder, confirm, lambda _: plan)


def failing(patch, call, folder, fault, nth, within=""):
    """The file whose write failed, and the error that the user saw. The disk is then mended."""
    disk, message = Disk(patch, fault, nth, within), ""
    try:
        call(folder)
    except ExecutionError as error:
        message = str(error)
    except Killed:
        as_a_new_process()
    disk.fault = None
    return disk.failed, message


@pytest.mark.parametrize("fault", ["full", "killed", "truncated"])
@pytest.mark.parametrize(("kind", "queued"), [(Retrieving, True), (Device, True), (Device, False)])
def test_each_write_on_a_backend(tmp_path, monkeypatch, kind, queued, fault):
    device, asked, failed = kind(queued=queued), 0, set()
    call = caller(device)
    whole = call(tmp_path / "whole").values.tolist()
    # What is written before the first job and after the last is the same for every backend.
    within = "" if kind is Retrieving else "/(jobs|counts)/"
    for nth in itertools.count():
        device.jobs.clear()
        folder = tmp_path / str(nth)
        file, message = failing(monkeypatch, call, folder, fault, nth, within)
        if file is None:
            break
        failed.add(file.relative_to(folder).parts[0])
        kept = {f: f.read_bytes() for f in folder.glob("counts/*") if f != file}
        bought = len(device.jobs)
        if fault == "full" and len(kept) < 2:
            assert "No space left" in message
            assert all(job.job_id() in message for job in device.jobs[len(kept) :])
        if kind is Retrieving:
            as_a_new_process()
        try:
            assert call(folder).values.tolist() == whole
            assert device.shots_used == 800
        except ExecutionError as error:
            # Only a kill can leave a doubt. With retrieve_job, it is that of a job never sent.
            assert fault != "full" and QUESTION in str(error) and len(device.jobs) == bought
            assert call(folder).shots == 800
            lost = 0 if kind is Retrieving else bought - len(kept)
            assert device.shots_used == 800 + 400 * lost
            asked += 1
        assert all(file.read_bytes() == content for file, content in kept.items())
    assert {"jobs", "counts"} <= failed
    if kind is Retrieving:
        assert {"run.json", "chunks", "result.json"} <= failed
        assert asked == (2 if fault == "truncated" else 0)


@pytest.mark.parametrize("fault", ["full", "truncated"])
def test_each_write_at_ibm(standin, tmp_path, monkeypatch, fault):
    """test_processes.py has the kills."""
    options = test_ibm.SMALL | {"shots": 200}
    call = caller(named_backend("ibm_loop"), test_ibm.CIRCUIT, test_ibm.OBSERVABLES, options)
    for nth in itertools.count():
        before, folder = len(standin.jobs), tmp_path / str(nth)
        file, message = failing(monkeypatch, call, folder, fault, nth, "/(jobs|counts)/")
        if file is None:
            break
        if fault == "full" and not list(folder.glob("counts/*")):
            assert all(job.id in message for job in standin.jobs[before:])
        assert call(folder).shots == 200
        assert len(standin.jobs) == before + 1
    assert nth >= 4


def test_counts_that_only_this_process_has_are_put_aside(tmp_path, monkeypatch):
    device = Device()
    call = caller(device)
    _, message = failing(monkeypatch, call, tmp_path / "run", "full", 0, "/counts/")
    assert len(device.jobs) == 1 and "Keep it running" in message
    as_a_new_process()
    (spare,) = re.findall(r"move the files in (\S+) to", message)
    shutil.copytree(spare, tmp_path / "run/counts", dirs_exist_ok=True)
    assert call(tmp_path / "run").shots == device.shots_used == 800


class LosingAnswers(Retrieving):
    """Takes its second job, and then fails to say so."""

    loss = Killed()

    def run(self, run_input, *, shots):
        job = super().run(run_input, shots=shots)
        if job.number == 1:
            raise self.loss
        return job


@pytest.mark.parametrize("loss", [Killed(), TimeoutError(), RuntimeError("502 Bad Gateway")])
@pytest.mark.parametrize("answer", ["its id", "yes again", "yes when asked", "listed"])
def test_a_job_whose_id_never_came(tmp_path, loss, answer):
    device, folder, bills = LosingAnswers(), tmp_path / "run", []
    device.loss, call = loss, caller(device)
    with pytest.raises((Killed, ExecutionError)):
        call(folder)
    as_a_new_process()
    if answer == "listed":
        device._provider = SimpleNamespace(jobs=lambda: device.jobs)
    elif answer == "yes when asked":
        call(folder, lambda bill: bills.append(bill) or True)
        assert len(bills) == 1 and f"400 shots {QUESTION}" in bills[0]
    else:
        blanket = True if answer == "its id" else _confirmation(yes=True)
        with pytest.raises(ExecutionError, match=f"400 shots {QUESTION}") as question:
            call(folder, blanket)
        assert len(device.jobs) == 2
    if answer == "its id":
        (file,) = re.findall(r"the empty file (\S+)", str(question.value))
        (folder / file.replace("ID", "id-0")).touch()
        with pytest.raises(ExecutionError, match="belongs to other circuits"):
            call(folder, None)
        (folder / file.replace("ID", "id-1")).touch()
    if answer == "yes again":
        with pytest.warns(MitigationWarning, match="bought again"):
            call(folder)
    assert call(folder, None).shots == 800
    assert device.shots_used == (1200 if "yes" in answer else 800)


def test_a_job_that_tells_no_state_and_gives_no_result_can_be_replaced(tmp_path, monkeypatch):
    def result(job, sound=Job.result):
        return sound(job) if job.number else 1 / 0

    monkeypatch.setattr(Job, "status", None)
    monkeypatch.setattr(Job, "result", result)
    call = caller(Device())
    for words in ("chunk 0: missing", QUESTION):
        with pytest.raises(ExecutionError, match=words):
            call(tmp_path / "run")
    assert call(tmp_path / "run").shots == 800


def test_a_cancellation_keeps_the_counts_of_jobs_that_have_ended(tmp_path):
    class Cancelled(Device):
        def run(self, run_input, *, shots):
            if self.jobs:
                self.jobs[0].state = JobStatus.DONE
                (tmp_path / "run/cancelled").touch()
            return super().run(run_input, shots=shots)

    device = Cancelled(queued=True)
    with pytest.raises(ExecutionError, match="was cancelled"):
        caller(device)(tmp_path / "run")
    assert [job.state for job in device.jobs] == [JobStatus.DONE, JobStatus.CANCELLED]
    assert Run(tmp_path / "run").status()["shots_collected"] == 400


def harmed(folder, names):
    """Each of these files in turn is cut short, emptied of meaning, and deleted."""
    for file in sorted(f for name in names for f in folder.glob(name)):
        content = file.read_bytes()
        for damage in (content[: len(content) // 2], b"[]", None):
            copy = Path(shutil.copytree(folder, Path(tempfile.mkdtemp()) / "run"))
            target = copy / file.relative_to(folder)
            target.unlink() if damage is None else target.write_bytes(damage)
            yield copy


def test_no_damage_to_bookkeeping_stops_an_unfinished_run(tmp_path):
    device = Retrieving(queued=True)
    run = submit(pair(), OBSERVABLES, device, tmp_path / "run", confirm=True, **OPTIONS)
    device.jobs[0].state = JobStatus.DONE
    with pytest.raises(ExecutionError, match="lacks 400"):
        run.collect(wait=False)
    names = ["jobs/*.json", "chunks/*", "counts/*", "plan.json", "example.qpy.gz"]
    values = {tuple(Run(copy, device).collect().values) for copy in harmed(run.directory, names)}
    assert values == {tuple(run.collect().values)} and len(device.jobs) == 2


def test_whole_counts_outrank_every_derived_file(tmp_path):
    device, folder = imperfect(depolarizing(0.01), qubits=1), tmp_path / "run"
    circuit = QuantumCircuit(1)
    whole = mitigate(circuit, "Z0", device, shots=400, confirm=True, directory=folder, seed=1)
    names = ["jobs/00000.json", "chunks/*.json", "result.json", "noise.json", "rehearsal.json"]
    for copy in harmed(folder, names):
        run = Run(copy)
        assert run.calibration.to_json()["checksum"] and run.status()["state"] == "finished"
        assert run.collect().values.tolist() == whole.values.tolist()
    (folder / "rehearsal.json").write_text("{")
    fresh = imperfect(depolarizing(0.01), qubits=1)
    Run(folder, fresh).add_shots(400, confirm=True)
    result = Run(folder).collect()
    # Each circuit has the random stream of its number, and none of the first ones is used again.
    first_stream = fresh.circuits_used - (result.circuits - whole.circuits)
    assert result.shots == 800 and first_stream >= device.circuits_used


@pytest.mark.parametrize("name", ["jobs/00000.json", "jobs.json", "chunks/0000000.json"])
def test_counts_outrank_the_bookkeeping_of_earlier_releases(tmp_path, name):
    fixtures = Path(__file__).parents[1] / "fixtures"
    source = fixtures / ("run-v2" if name.startswith("jobs/") else "dbb733b-jobs/ibm-finished")
    whole = Run(shutil.copytree(source, tmp_path / "whole")).collect().values.tolist()
    for copy in harmed(source, [name]):
        assert Run(copy).status()["state"] == "finished"
        assert Run(copy).collect().values.tolist() == whole


def test_a_newer_ledger_is_not_taken_for_a_damaged_one(tmp_path):
    run = submit(
        pair(), OBSERVABLES, Retrieving(queued=True), tmp_path / "a", confirm=True, **OPTIONS
    )
    file = run.directory / "jobs/00000.json"
    file.write_text(file.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(InputError, match=r"version 4.*Upgrade"):
        run.collect(confirm=True)

"""Another provider's device: a `BackendV2` around Aer, with faults to order."""

import copy
import functools

from qiskit.providers import BackendV2, JobError, JobStatus, JobV1, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel


@functools.cache
def _chip():
    chip = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], control_flow=True, seed=4)
    for found in chip.target["cx"].values():
        found.error = 0.05
    return chip.target, NoiseModel.from_backend(chip, thermal_relaxation=False)


class Device(BackendV2):
    """Refuses jobs beyond its limits. It has no `retrieve_job`, and publishes no shot limit.

    Attributes:
        queued: whether a job stays in the queue until its result is asked for.
        faults: by a job's number, an exception that its `result` raises once, or a function that
            spoils its result.
        refusals: by the number of jobs so far, an exception that `run` raises once.
    """

    def __init__(self, circuits=4, shots=1000, *, queued=False, room=None):
        super().__init__(name="other-device")
        self._target = copy.deepcopy(_chip()[0])
        self.most_circuits, self.most_shots, self.queued, self.room = circuits, shots, queued, room
        self.jobs, self.events, self.faults, self.refusals = [], [], {}, {}

    target = property(lambda self: self._target)
    max_circuits = property(lambda self: self.most_circuits)

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    @property
    def shots_used(self):
        charged = (job for job in self.jobs if job.state in (JobStatus.DONE, JobStatus.QUEUED))
        return sum(job.shots * len(job.circuits) for job in charged)

    def run(self, run_input, *, shots):
        if len(self.jobs) in self.refusals:
            raise self.refusals.pop(len(self.jobs))
        if len(run_input) > self.most_circuits:
            raise ValueError("Too many circuits.")
        if shots > self.most_shots:
            raise ValueError(f"Error 422: shots must be at most {self.most_shots}.")
        if sum(job.state == JobStatus.QUEUED for job in self.jobs) == self.room:
            raise JobError("The queue is full.")
        self.events.append("run")
        self.jobs.append(Job(self, len(self.jobs), run_input, shots))
        return self.jobs[-1]


class Retrieving(Device):
    def retrieve_job(self, job_id):
        return next(job for job in self.jobs if job.job_id() == job_id)


class Job(JobV1):
    def __init__(self, device, number, circuits, shots):
        super().__init__(device, f"id-{number}")
        self.number, self.circuits, self.shots = number, circuits, shots
        self.state = JobStatus.QUEUED if device.queued else JobStatus.DONE

    def submit(self):
        raise JobError("The job is submitted when it is made.")

    def status(self):
        return self.state

    def cancel(self):
        self.state = JobStatus.CANCELLED

    def result(self):
        device = self.backend()
        device.events.append("result")
        fault = device.faults.pop(self.number, None)
        if isinstance(fault, JobError):
            self.state = JobStatus.ERROR
        if isinstance(fault, BaseException):
            raise fault
        if self.state in (JobStatus.CANCELLED, JobStatus.ERROR):
            raise JobError("The job has no result.")
        self.state = JobStatus.DONE
        simulator = AerSimulator(noise_model=_chip()[1], seed_simulator=10**7 * (self.number + 1))
        result = simulator.run(self.circuits, shots=self.shots).result()
        if fault is not None:
            fault(result)
        return result

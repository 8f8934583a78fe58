"""A stand-in for IBM's service on loopback. It executes on Aer and enforces the documented limits.

It shares no code with the package: requests are decoded and judged with Qiskit's own tools.
"""

import base64
import json
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel
from qiskit_ibm_runtime.fake_provider import FakeBoston
from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target
from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from tests.execution.executor import drawn, executed, instructions

TOKEN = "stand-in-api-key-5f1c"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
#: The first has fractional gates.
DEVICES = ("ibm_loop", "ibm_plain")
WEIGHTS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "rx": 2, "cz": 5, "rzz": 5, "measure": 10}
WEIGHTS |= {"ecr": 5, "cx": 5, "measure_2": 10, "reset": 17, "reset_2": 17}


def files_of(fake):
    """The configuration and the calibration that Qiskit ships for a fake backend's class."""
    names = (fake.conf_filename, fake.props_filename)
    return [json.loads(Path(fake.dirname, name).read_text()) for name in names]


def snapshot(width=4):
    """Boston's first qubits, with errors large enough for a few thousand shots to show."""
    conf, props = files_of(FakeBoston)

    def inside(places):
        return [qubits for qubits in places if max(qubits) < width]

    conf |= {"n_qubits": width, "coupling_map": inside(conf["coupling_map"]), "coords": None}
    conf["meas_map"] = [list(range(width))]
    for gate in (gate for gate in conf["gates"] if "coupling_map" in gate):
        gate["coupling_map"] = inside(gate["coupling_map"])
    props |= {"qubits": props["qubits"][:width], "general": [], "general_qlists": []}
    props["gates"] = [g for g in props["gates"] if inside([g["qubits"]]) and g["gate"] != "rx"]
    readout = {"readout_error": 0.06, "prob_meas0_prep1": 0.09, "prob_meas1_prep0": 0.03}
    for entry in (entry for qubit in props["qubits"] for entry in qubit):
        entry["value"] = readout.get(entry["name"], entry["value"])
    errors = {"cz": 0.03, "rzz": 0.03, "measure": 0.06, "measure_2": 0.06}
    for gate in props["gates"]:
        for entry in gate["parameters"]:
            if entry["name"] == "gate_error":
                entry["value"] = errors.get(gate["gate"], entry["value"])
    return conf, props


@dataclass
class Job:
    id: str
    request: dict
    program: object
    items: list
    size: int
    received: float
    fate: str
    status: str = "Queued"
    reason: str | None = None
    code: int | None = None
    hidden_listings: int = 0
    outcomes: list = field(default_factory=list)
    result: str = ""

    @cached_property
    def circuits(self):
        """The circuit of every row of every item, with its angles put in."""
        return [item.circuit.assign_parameters(row) for item in self.items for row in item.angles]

    @property
    def chunk(self):
        return int(self.request["tags"][-1].rpartition("-")[2])


class StandIn:
    """The service. Tests steer it through these attributes.

    Attributes:
        script: what happens to the next submissions, one entry each. A number is the HTTP status
            of a refusal. "accept-500" takes the job and answers 500, "accept-late" also leaves it
            out of two listings, "accept-drop" hangs up, and "twin" makes two jobs. "fail",
            "cancel", "too-long", "short" and "no-flips" say how the job ends. A function is called
            once the job is taken, before the answer.
        hold: keep jobs in the queue.
        outages: statuses to answer the next requests with, for each end of a path.
        stalls: ends of paths. The next request to each gets no answer until the service closes.
        devices: the names that are offered. One that starts with "mock" is listed as a mock.
        fractional: the names of those that offer the fractional gates in their calibration.
        calibrations: the calibration data for each `calibration_id`.
        usage: the instance's allowance, as the service reports it.
        plan: the name of the instance's plan, if it is told.
        sessions: whether sessions are allowed.
        miscount: what is added to the count in a listing of jobs.
        violations: every limit or rule that a request broke.
    """

    def __init__(self):
        self.conf, self.props = snapshot()
        self.jobs, self.script, self.violations, self.batches = [], [], [], {}
        self.hold, self.outages, self.page, self.requests = False, {}, 20, []
        self.limits = {"executions": 1e7, "instructions": 26.8e6, "conditions": 2400, "bytes": 3e8}
        self.rate, self.stalls, self._closed = (5, 60.0), [], threading.Event()
        self.devices, self.fractional = list(DEVICES), DEVICES[:1]
        self.calibrations, self.usage, self.miscount = {}, {}, 0
        self.plan, self.sessions = None, True
        self._lock, self._rng = threading.RLock(), np.random.default_rng(20)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.standin = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()

    def recalibrate(self, change=lambda props: None):
        self.props["last_update_date"] = "2026-05-01T08:00:00+00:00"
        change(self.props)

    def per_chunk(self):
        """How many jobs were taken for each chunk."""
        return dict(Counter(job.chunk for job in self.jobs))

    def configuration(self, name):
        conf = json.loads(json.dumps(self.conf)) | {"backend_name": name}
        listed = (
            {gate["gate"] for gate in self.props["gates"]}
            if name.replace("mock_", "ibm_") in self.fractional
            else ()
        )
        # Qiskit's files of the configuration were saved without the fractional gates.
        for gate in (gate for gate in ("rx", "rzz") if gate in listed):
            conf["basis_gates"].append(gate)
            conf["supported_instructions"].append(gate)
            places = [entry["qubits"] for entry in self.props["gates"] if entry["gate"] == gate]
            facts = {"name": gate, "parameters": ["theta"], "qasm_def": None}
            conf["gates"].append(facts | {"coupling_map": places})
        return conf

    def answer(self, method, path, query, headers, body):
        """The status and content of the answer; no status to hang up."""
        if stalled := [end for end in self.stalls if path.endswith(end)]:
            self.stalls.remove(stalled[0])
            self._closed.wait()
            return None, {}
        with self._lock:
            self.requests.append((method, path))
            if path == "/identity/token":
                return 200, _token()
            if not headers.get("Authorization", "").startswith("Bearer "):
                return 401, {}
            for end, statuses in self.outages.items():
                if method == "GET" and path.endswith(end) and statuses:
                    return statuses.pop(0), {}
            return self._route(method, path, query, body)

    def _route(self, method, path, query, body):
        match method, *path.strip("/").split("/"):
            case "POST", "v3", "resources", "search":
                item = {"crn": INSTANCE, "name": "tests", "tags": [], "doc": {"extensions": [1]}}
                return 200, {"items": [item | {"service_plan_unique_id": "plan"}]}
            case "GET", "plan":
                named = {"overview_ui": {"en": {"display_name": self.plan}}} if self.plan else {}
                return 200, {"metadata": {"pricing": {"type": "free"}}} | named
            case "GET", "instances", "usage":
                return 200, self.usage
            case "GET", "backends":
                kinds = {name: name.partition("_")[0] for name in self.devices}
                return 200, {"devices": [{"name": n, "class": kind} for n, kind in kinds.items()]}
            case "GET", "backends", name, _ if name not in self.devices:
                return 404, {}
            case "GET", "backends", name, "configuration":
                return 200, self.configuration(name)
            case "GET", "backends", _, "properties":
                return 200, self._calibration(*query.get("calibration_id", [None]))
            case "GET", "backends", _, "status":
                return 200, {"state": True, "status": "active"}
            case "GET", "sessions", name:
                return 200, self.batches[name] | {"id": name, "state": "open"}
            case "POST", "sessions" if not self.sessions and json.loads(body)["mode"] != "batch":
                return 400, {"errors": [{"message": "not authorized to run a session"}]}
            case "POST", "sessions":
                name = f"batch{len(self.batches)}"
                self.batches[name] = json.loads(body) | {"accepting_jobs": True}
                return 200, {"id": name}
            case "PATCH", "sessions", name:
                self.batches[name] |= json.loads(body)
                return 204, ""
            case "POST", "jobs":
                return self._submit(body)
            case "GET", "jobs":
                return 200, self._listing(query)
            case _, "jobs", name, *rest if job := {job.id: job for job in self.jobs}.get(name):
                return self._about(job, method, *rest)
        return 404, {}

    def _calibration(self, name):
        return self.props if name is None else self.calibrations[name]

    def _listing(self, query):
        tags = set(query.get("tags", ()))
        found = [j for j in self.jobs if tags <= set(j.request["tags"]) and j.hidden_listings <= 0]
        for job in self.jobs:
            job.hidden_listings -= 1
        found = found if query.get("sort") == ["ASC"] else found[::-1]
        page = found[int(query.get("offset", [0])[0]) :][: min(int(query["limit"][0]), self.page)]
        return {"jobs": [_described(job) for job in page], "count": len(found) + self.miscount}

    def _about(self, job, method, part=None):
        if (method, part) == ("POST", "cancel"):
            if job.status not in ("Queued", "Running"):
                return 409, {}
            job.status = "Cancelled"
            return 204, ""
        if part == "results":
            return 200, job.result
        if part == "metrics":
            seconds = 0 if job.status == "Cancelled" and not job.code else 2
            return 200, {"usage": {"status": "complete", "qpu_charge_time_seconds": seconds}}
        if not self.hold and job.status == "Running":
            self._end(job)
        if not self.hold and job.status == "Queued":
            job.status = "Running"
        return 200, _described(job)

    def _submit(self, body):
        step = self.script.pop(0) if self.script else None
        if isinstance(step, int):
            return step, {"errors": [{"message": "scripted refusal"}]}
        request, (count, window) = json.loads(body), self.rate
        if sum(time.time() - job.received < window for job in self.jobs) >= count:
            self.violations.append("rate")
            return 429, {}
        if not self.batches.get(request.get("session_id"), {}).get("accepting_jobs", True):
            self.violations.append("closed batch")
            return 409, {}
        program, _ = quantum_program_from_2_0(ParamsModel.model_validate(request["params"]))
        items = [drawn(item, self._rng) for item in program.items]
        faults = self._faults(request["backend"], program, len(body))
        self.violations += faults
        for _ in range(2 if step == "twin" else 1):
            fate = "fail" if faults else step
            job = Job(f"job{len(self.jobs)}", request, program, items, len(body), time.time(), fate)
            job.hidden_listings = 2 * (step == "accept-late")
            self.jobs.append(job)
        if callable(step):
            step()
        if step in ("accept-500", "accept-late", "accept-drop"):
            return (None if step == "accept-drop" else 500), {}
        return 200, {"id": job.id, "backend": request["backend"]}

    def _faults(self, name, program, size):
        configuration = configuration_from_server_data(self.configuration(name), "", None)
        target = convert_to_target(configuration)
        out_of_order = {
            qubit
            for qubit, entries in enumerate(self.props["qubits"])
            if any(entry["name"] == "operational" and not entry["value"] for entry in entries)
        }
        faults = list(filter(None, (is_isa_circuit(i.circuit, target) for i in program.items)))
        weights, conditions, rows = Counter(), 0, sum(item.size() for item in program.items)
        for item in program.items:
            for what, qubits, params in instructions(item.circuit):
                conditions += (what == "if_else") * item.size()
                weights.update(dict.fromkeys(qubits, WEIGHTS.get(what, 0) * item.size()))
                if what == "rzz" and not 0 < params[0] <= np.pi / 2:
                    faults.append(f"rzz({params[0]})")
                if what != "barrier" and set(qubits) & out_of_order:
                    faults.append("faulty qubit")
        used = {
            "executions": program.shots * rows,
            "instructions": max(weights.values()) + 50 * rows,
            "conditions": conditions,
            "bytes": size,
        }
        return faults + [key for key, amount in used.items() if amount > self.limits[key]]

    def _end(self, job):
        if job.fate == "fail":
            job.status, job.reason, job.code = "Failed", "The fridge is warm", 9999
        elif job.fate == "too-long":
            job.status, job.reason, job.code = "Cancelled", "Ran too long", 1305
        elif job.fate == "cancel":
            job.status = "Cancelled"
        else:
            job.status, shots, data = "Completed", job.program.shots, []
            found = zip(job.program.items, job.items, self._execute(job), strict=True)
            for item, (_, _, outputs), bits in found:
                job.outcomes += list(bits ^ outputs.get("measurement_flips.outcome", False))
                arrays = {} if job.fate == "no-flips" else dict(outputs)
                arrays["outcome"] = bits[:, : shots - (job.fate == "short")]
                tensors = {
                    name: CompressedTensorModel.from_numpy(a.reshape(*item.shape, *a.shape[1:]))
                    for name, a in arrays.items()
                }
                data.append(
                    {"results": {n: t.model_dump() for n, t in tensors.items()}, "metadata": {}}
                )
            content = {"schema_version": "v2.0", "data": data, "metadata": {"chunk_timing": []}}
            job.result = json.dumps(content | {"passthrough_data": job.program.passthrough_data})

    def _execute(self, job):
        shots, rng = job.program.shots, self._rng
        if job.request["backend"].startswith("mock"):
            shapes = ((len(i.angles), shots, i.circuit.cregs[0].size) for i in job.items)
            return [rng.random(shape) < 0.5 for shape in shapes]
        props = self._calibration(job.request.get("calibration_id"))
        return executed(job.items, shots, props, self.conf["dt"], rng)


def _described(job):
    return {
        "id": job.id,
        "backend": job.request["backend"],
        "program": {"id": job.request["program_id"]},
        "tags": job.request["tags"],
        "session_id": job.request.get("session_id"),
        "estimated_running_time_seconds": 2.5,
        "created": datetime.fromtimestamp(job.received, UTC).isoformat(),
        "state": {"status": job.status, "reason": job.reason, "reason_code": job.code},
    }


def _token():
    now = int(time.time())
    parts = [{"alg": "RS256", "typ": "JWT"}, {"iat": now, "exp": now + 3600}, "unsigned"]
    words = [base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in parts]
    return {"access_token": b".".join(words).decode(), "expires_in": 3600}


class _Handler(BaseHTTPRequestHandler):
    def serve(self):
        address, standin = urlsplit(self.path), self.server.standin
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        try:
            status, content = standin.answer(
                self.command, address.path, parse_qs(address.query), self.headers, body
            )
        except Exception as error:
            standin.violations.append(f"the stand-in broke: {error!r}")
            status, content = 400, {}
        if status is None:
            return
        data = (content if isinstance(content, str) else json.dumps(content)).encode()
        try:
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)
        except ConnectionError:
            pass  # The client was killed while it waited.

    do_GET = do_POST = do_PATCH = serve

    def log_message(self, *_):
        pass

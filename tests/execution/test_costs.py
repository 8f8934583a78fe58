"""What a plan and a confirmation say of the cost, and what a refusal is taken to mean."""

import json
import re
from pathlib import Path

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pec_denoiser
from pec_denoiser import ExecutionError, InputError, depolarizing, imperfect, mitigate, plan
from pec_denoiser._util.causes import cause_of
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.execution.limits import Limits
from pec_denoiser.planning.display import plan_html, plan_text
from tests.execution.device import Device
from tests.execution.standin import INSTANCE
from tests.execution.test_ibm import CIRCUIT, SMALL, send, with_ibms_limits
from tests.execution.test_other_devices import pair
from tests.execution.test_service import own_backend, send_to

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")


@pytest.mark.parametrize(
    ("message", "limits"),
    [
        ("Too many circuits.", (150, 1000)),
        ("Error 422: shots must be at most 400.", (300, 400)),
        ("Error 422: too many shots", (300, 500)),
        ("The number of shots must be between 1 and 200", (300, 200)),
        ("shots=1000 exceeds max_shots=250", (300, 250)),
        ("300 circuits exceed the limit of 100 circuits for a job", (100, 1000)),
        ("Job has too many experiments. Maximum is 75.", (75, 1000)),
        ("A circuit on more than 10 qubits must be a Clifford circuit.", None),
        ("Circuits on more than 10 qubits are not simulated", None),
        ("The circuit has 5000 gates, and the maximum is 200", None),
        ("Circuit 17 exceeds the maximum depth of 100", None),
        ("The circuit has an 'rzz' of 2.1, outside the device's range [0, π/2].", None),
        ("Too many requests", None),
        ("Your circuits were rejected. The token has exceeded its 24 hours", None),
        ("shots must be between 2000 and 10000", None),
        ("shots must be a multiple of 64 in the range 64 to 8192", None),
        ("1000 shots exceed your daily limit of 50", None),
    ],
)
def test_only_a_refusal_that_blames_the_size_makes_jobs_smaller(message, limits):
    found = Limits().after_refusal(message, 300, 1000)
    assert (found and found[:2]) == limits


def test_a_circuit_that_cannot_run_is_confirmed_once_and_its_advice_is_whole(tmp_path):
    advice = "Circuits on more than 1 qubit must be Clifford circuits. " + "Read our guide. " * 20
    device, bills = Device(), []
    device.refusals[0] = ValueError(advice)
    options = SMALL | {"directory": tmp_path / "run", "confirm": lambda b: bills.append(b) or True}
    with pytest.raises(ExecutionError, match=advice):
        mitigate(pair(), "Z0", device, **options)
    assert len(bills) == 1
    assert re.fullmatch("(advice )+…", cause_of("advice " * 500))


def test_the_qpu_time_follows_the_repetition_delay(standin, monkeypatch):
    def seconds(delay, shots):
        standin.conf["default_rep_delay"] = delay  # In µs, as IBM publishes it.
        return plan(CIRCUIT, "Z0", own_backend(), method="none", shots=shots).qpu_seconds

    with_ibms_limits(standin, monkeypatch)
    job = seconds(250, 100)
    assert 3.8 <= job <= 7.5
    # A readout and a reset take 2.2 µs each, and the gates under 2 µs.
    assert 5.4 - 1 < seconds(1, 10**6) - job < 7.4 + 1
    assert seconds(250, 10**6) - seconds(0, 10**6) == pytest.approx(250, abs=1)


def test_a_rehearsal_shows_and_keeps_to_the_time_of_the_real_device(tmp_path):
    options, bills = {"method": "none", "shots": 20_000, "seed": 1, "layout": [0, 1]}, []
    real, device = plan(pair(), "Z0", FakeManilaV2(), **options), imperfect(FakeManilaV2())
    rehearsed = plan(pair(), "Z0", device, **options)
    assert rehearsed.qpu_seconds == real.qpu_seconds > 10
    words = f"real device would take about {real.qpu_seconds} s of QPU time"
    assert words in str(rehearsed)
    options |= {"directory": tmp_path / "run", "confirm": lambda bill: bills.append(bill) or True}
    with pytest.raises(InputError, match="over max_qpu_seconds = 10"):
        mitigate(pair(), "Z0", device, max_qpu_seconds=10, **options)
    assert mitigate(pair(), "Z0", device, max_qpu_seconds=20, **options).shots == 20_000
    assert len(bills) == 1 and words in bills[0]
    assert (
        plan(pair(), "Z0", imperfect(depolarizing(0.01), qubits=2), **options).qpu_seconds is None
    )


@pytest.mark.parametrize("plan_name", ["Open", None])
def test_the_open_plan_is_told_that_it_has_no_sessions(standin, plan_name):
    standin.plan, standin.sessions = plan_name, False
    with pytest.raises(InputError, match=r'Open plan has no sessions.*mode="batch"') as error:
        send(mode="session", shots=200)
    assert "network" not in str(error.value) and not standin.jobs
    assert Path("run").exists() == (plan_name is None)
    assert send(mode="batch", shots=200).collect().shots == 200


def test_the_users_service_and_backend_stay_as_they_are(standin):
    backend = own_backend()
    service, other = backend.service, "crn:v1:another:instance::::"
    service._active_api_client = service._create_new_cloud_api_client(other)
    http = service._get_api_client(INSTANCE)._session
    before = dict(http.adapters)
    send_to(backend, shots=200, mode="batch").collect()
    assert service.active_instance() == other and backend.service is service
    assert http.adapters == before and "request" not in vars(http)


def test_ibms_private_names_are_used_in_one_module():
    private = re.compile(r"\._(instance|api_clients?|\w+_api_clients?|session|service|is_mock)\b")
    internal = re.compile(r"qiskit_ibm_runtime\.(api|utils)\b")
    files = Path(pec_denoiser.__file__).parent.rglob("*.py")
    texts = {
        file.name: file.read_text("utf-8") for file in files if "ibm" in file.read_text("utf-8")
    }
    users = [name for name, text in texts.items() if private.search(text) or internal.search(text)]
    assert users == ["ibm_client.py"]


def test_a_plan_leads_with_the_expected_error_the_shots_and_the_time():
    found = plan(CIRCUIT, ["Z0", "X0"], named_backend("fake_manila"), **SMALL)
    first, second, *rest = str(found).splitlines()
    error = float(re.match(r"Expected error: up to ([\d.]+), .* 600 shots", first)[1])
    assert error == pytest.approx(max(abs(found.stds + 1j * found.biases)), rel=0.05)
    assert f"about {found.qpu_seconds} s of QPU time" in second
    (guarantee,) = [line for line in rest if f"{found.tolerance:.3g}" in line]
    assert guarantee.startswith("Worst case, by Hoeffding's bound")
    assert "expected shots" not in str(found)


@pytest.mark.parametrize("run", ["run-v1", "run-v2", "dbb733b-jobs/ibm-finished"])
def test_stored_plans_are_displayed(run):
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / run / "plan.json").read_text())
    assert f"from {stored['shots']:,} shots" in plan_text(stored).splitlines()[0]
    assert "Worst case" in plan_html(stored)

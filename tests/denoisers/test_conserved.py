"""Conserved quantities: finding and checking them, keeping them in a fit, and the warning."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from pec_denoiser import InputError, analysis, depolarizing, fit, load_job, plan, trotter_circuit
from pec_denoiser.denoisers.sampled.conserved import Conserving, find_conserved, scales
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.observables import parse
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.runs.identity import identity_of
from tests.support import noisy_simulator

NOISE = depolarizing(0.02)
TOTAL_Z = "Z0 + Z1 + Z2 + Z3"


def chain(**options):
    """A ring whose total Z is 2."""
    return trotter_circuit(4, 1.0, 8, state="0001", **options)


def blocks_of(circuit, backend=NOISE):
    return Backend(backend).compile(circuit).blocks()


@pytest.fixture(scope="module")
def tables():
    """The paper's fit, and one that keeps the magnetisation."""
    return [fit(chain(), NOISE, starts=1, conserved=given) for given in (None, [TOTAL_Z])]


@pytest.mark.parametrize(
    ("options", "letters", "count"),
    [({}, "XYZ", 4), ({"anisotropy": 0.5}, "Z", 2), ({"model": "ising"}, "", 1)],
)
def test_the_magnetisations_and_the_energy_are_found(options, letters, count):
    found = find_conserved(blocks_of(trotter_circuit(5, 1.0, 24, **options)), 5)
    vectors = found.vectors(5, np.float64)
    assert len(vectors) == count
    for letter in letters:
        total = parse(" + ".join(f"{letter}{q}" for q in range(5)), [5]).vector(range(5))
        assert np.sum((vectors @ total) ** 2) == pytest.approx(5)


@pytest.mark.parametrize("field", [1.0, 0.0], ids=["one quantity", "more than are probed"])
def test_gradient_matches_finite_differences(field):
    rng = np.random.default_rng(0)
    circuit = trotter_circuit(3, 0.5, 8, model="ising", periodic=False, field=field)
    blocks = blocks_of(circuit, noisy_simulator("coherent"))
    bonds, found = [(1, 2), (0, 1)], find_conserved(blocks, 3)
    assert len(found.coefficients) > (0 if field else 6)
    objective = Conserving(lambda m, logs: (0.0, 0 * m, 0 * logs), found, blocks, bonds, 3, rng)
    at, step = rng.normal(size=(2, len(bonds), 16, 16))
    up, down = (objective(at + size * step, np.zeros(2))[0] for size in (1e-6, -1e-6))
    assert np.sum(objective(at, np.zeros(2))[1] * step) == pytest.approx((up - down) / 2e-6)


def test_a_stack_keeps_what_was_asked_for(tables):
    plain, kept = (
        analysis.expectation(chain(), TOTAL_Z, NOISE, denoiser=table, stack=20)[0]
        for table in tables
    )
    assert abs(plain - 2) > 0.5
    assert kept == pytest.approx(2, abs=0.05)


def test_segments_keep_them_unless_told_not_to(tables):
    twice = chain(repeat=2)
    default, off = (fit(twice, NOISE, segments=2, starts=1, conserved=c) for c in (None, []))
    assert np.array_equal(off.walls[0].parameters, tables[0].walls[0].parameters)
    errors = [
        analysis.expectation(twice, TOTAL_Z, NOISE, denoiser=d)[0] - 2 for d in (default, off)
    ]
    assert abs(errors[0]) < abs(errors[1]) / 3


@pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
def test_a_stack_that_runs_away_is_warned_of(tables):
    found = fit(chain(), NOISE, starts=1, conserved="auto")
    plain, kept = (
        plan(chain(repeat=4), "Z0", NOISE, denoiser=t).warnings for t in (tables[0], found)
    )
    assert sum("runs away" in text and "4 blocks" in text for text in plain) == 1
    assert not any("runs away" in text for text in kept)


@pytest.mark.parametrize("qubits", [6, 30])
def test_scales_are_those_of_the_noise_at_any_width(qubits):
    # Each of the 5 half layers damps the magnetisation by the Pauli fidelity.
    found = scales(blocks_of(trotter_circuit(qubits, 0.5, 2)), qubits)
    assert found == pytest.approx([(1 - 16 * 0.02 / 15) ** 5] * 3)


def test_what_is_not_conserved_is_refused_with_the_figure():
    flip = QuantumCircuit(2)
    flip.rxx(np.pi / 3, 0, 1)  # Z0 turns by 60°, and so changes by its own norm.
    with pytest.raises(InputError, match=r"'Z0' is not conserved.* the circuit .* by 100\.0%"):
        fit(flip, NOISE, conserved=["X0", "Z0"])
    with pytest.raises(InputError, match="segment 1 changes it"):
        fit(chain(repeat=2), NOISE, segments=2, conserved="Z0")


def test_bad_requests():
    reset = chain()
    reset.reset(0)
    for circuit, options, message in [
        (chain(), {"conserved": "Z7"}, "names qubit 7"),
        (chain(), {"conserved": True}, 'should be "auto"'),
        (chain(), {"conserved": [{"Z0": "one"}]}, "real coefficients"),
        (chain(), {"conserved": "auto", "method": "folded"}, "Only a sampled denoiser"),
        (trotter_circuit(14, 1.0, 1), {"conserved": "auto"}, "at most 12 qubits"),
        (reset, {"conserved": "auto"}, "resets a qubit"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(circuit, NOISE, **options)


def test_every_form_tells_runs_and_fits_apart(tmp_path, tables):
    operator = SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"])
    forms = [None, [], "auto", TOTAL_Z, operator, SparsePauliOp(["IIIX", "IIXI", "IXII", "XIII"])]
    calls = [Arguments.read(chain(), "Z0", NOISE, {"conserved": form}) for form in forms]
    assert len({json.dumps(identity_of(call)) for call in calls}) == len(forms)
    assert len({call.problems[0].digest for call in calls}) == len(forms)

    path = tmp_path / "job.toml"
    path.write_text(
        "circuit = {qubits = 4, time = 1.0, steps = 8}\n"
        "backend = {depolarizing = 0.02}\n"
        f'denoiser = {{starts = 1, conserved = ["{TOTAL_Z}"]}}\n'
    )
    job = load_job(path)
    assert fit(job.circuit, job.backend, **job.options) == tables[1]
    # With observables too, the option asks for the Frobenius objective.
    found = fit(chain(), "Z0", NOISE, starts=1, conserved=operator)
    assert np.allclose(found.walls[0].parameters, tables[1].walls[0].parameters)

"""A plan for many observables: what it puts off, and that threads change none of its figures."""

import pickle
from unittest.mock import patch

import numpy as np

from pec_denoiser import depolarizing, plan, trotter_circuit
from pec_denoiser._util import tasks
from pec_denoiser._util.cache import forget
from pec_denoiser.planning import choice

WIDTH = 20


def planned():
    """Each qubit has its own angle, so that no two windows are equal."""
    forget()
    circuit = trotter_circuit(WIDTH, 0.6, 2, model="kicked-ising", periodic=False, field=0.8)
    for qubit in range(WIDTH):
        circuit.rx(0.1 + qubit / 50, qubit)
    return plan(circuit, [f"Z{qubit}" for qubit in range(WIDTH)], depolarizing(0.01), seed=1)


def test_the_sampled_denoiser_is_fitted_only_once_it_is_asked_for():
    with patch.object(choice, "fit_sampled", wraps=choice.fit_sampled) as fit:
        made = planned()
        printed = str(made)
        assert "sampled, depth" not in printed and "is left out" in printed
        assert "is left out" in made._repr_html_()
        assert fit.call_count == 0
        twin = pickle.loads(pickle.dumps(made))
        methods = [forecast.method for forecast in made.forecasts]
        assert methods == ["folded", "none", "sampled", "gate-wise PEC"]
        assert [other["method"] for other in made.to_dict()["alternatives"]] == methods[1:]
        assert fit.call_count == 1
    assert twin.to_dict() == made.to_dict()


def test_windows_that_are_fitted_side_by_side_give_the_same_plan():
    with patch.object(tasks, "in_threads", wraps=tasks.in_threads) as threads:
        together = planned()
    assert threads.called
    with patch.object(tasks, "in_threads", map):
        in_turn = planned()
    assert np.array_equal(together.stds, in_turn.stds)
    assert np.array_equal(together.biases, in_turn.biases)

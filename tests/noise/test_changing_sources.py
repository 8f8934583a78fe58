"""Nothing that was read from a backend outlives a change of that backend."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError

from pec_denoiser import fit, learning_layers, with_learned_noise
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.calibrated import with_rates
from pec_denoiser.operators.blocks import expected_errors

PAIR = QuantumCircuit(2)
PAIR.cx(0, 1)


def learned(backend):
    maps = [PauliLindbladMap.from_list([("IX", 0.01)])]
    return with_learned_noise(backend, learning_layers(PAIR, backend), maps)


def test_an_error_whose_rates_are_changed_in_place_is_read_again():
    model, error = NoiseModel(["u", "cx"]), PauliLindbladError(["XI"], [0.01])
    model.add_all_qubit_quantum_error(error, "cx")
    for rate in (0.01, 0.1):
        error.rates[0] = rate
        found = expected_errors(Backend(model).compile(PAIR).blocks())
        assert found == pytest.approx((1 - np.exp(-2 * rate)) / 2)


def test_a_learned_backend_has_the_present_readout_of_its_source():
    simulator, model = AerSimulator(), NoiseModel()
    backend = learned(simulator)
    before = fit(PAIR, "Z1", backend, method="folded").gamma
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    simulator.set_options(noise_model=model)
    assert fit(PAIR, "Z1", backend, method="folded").gamma == pytest.approx(before / 0.8, rel=0.01)


def test_learned_maps_warn_once_the_published_errors_have_grown():
    device = GenericBackendV2(2, seed=1)
    backend = learned(device)

    def warnings():
        compiled = Backend.of(backend).compile(PAIR)
        return " ".join(compiled.noise.cautions(compiled))

    assert not warnings()
    for pair, listed in list(device.target["cx"].items()):
        grown = InstructionProperties(listed.duration, 4 * listed.error)
        device.target.update_instruction_properties("cx", pair, grown)
    assert "now publishes 4 times the gate errors" in warnings()


def test_the_prior_does_not_depend_on_what_was_compiled_before():
    """A twirled circuit has other pulses than a plain one where RX takes any angle."""
    device = GenericBackendV2(2, ["cz", "rz", "rx"], seed=1)
    fresh, used = Backend(device), Backend(device)
    used.compile(PAIR)
    first, second = (with_rates(each.place([PAIR]), each)[0] for each in (fresh, used))
    assert first.noise.simulated.device.gates.fixed_pulses
    np.testing.assert_array_equal(first.prior.published, second.prior.published)

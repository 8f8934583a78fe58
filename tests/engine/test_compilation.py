"""The cache of the compiled kernels, and what happens where they cannot be compiled."""

import pickle
import runpy

import numba
import numpy as np
import pytest

from pec_denoiser import MitigationWarning
from pec_denoiser._util.jit import compiled
from pec_denoiser.engine.dense import kernels
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.operators.channels import Channel

KERNEL = """
import runpy
from pathlib import Path

VALUE = runpy.run_path(str(Path(__file__).with_name("other.py")))["VALUE"]

def kernel():
    return VALUE
"""


def test_the_cache_follows_every_file_of_the_folder(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    found = []
    for value in (1, 1, 2):
        (tmp_path / "other.py").write_text(f"VALUE = {value}")
        names = runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)
        kernel = compiled(names["kernel"])
        found.append((kernel(), kernel.stats.cache_hits.total()))
    assert found == [(1, 0), (1, 1), (2, 0)]


def test_an_index_that_names_a_class_of_another_release_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text("def kernel():\n    return 3\n")
    function = runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["kernel"]
    assert compiled(function)() == 3
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"cpec_denoiser.errors\nGone\n.")
    assert compiled(function)() == 3


def test_no_writable_cache_is_needed(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert compiled(lambda x: x + 1)(1) == 2


def test_plain_kernels_take_over_with_a_warning(monkeypatch, request):
    rng, bonds = np.random.default_rng(0), [(0, 1), (3, 1), (2, 0)]
    matrices, (vectors, cotangent) = rng.normal(size=(3, 16, 16)), rng.normal(size=(2, 5, 256))

    def results():
        chain = Chain(bonds, 4)
        images = evolve(vectors, list(map(Channel, bonds, matrices)), 4)
        return images, chain.forward(matrices, vectors), chain.backward(cotangent)

    fast = results()
    kernels.available.cache_clear()
    request.addfinalizer(kernels.available.cache_clear)
    for name in ("sweep", "backward"):
        monkeypatch.setattr(kernels, name, numba.njit(lambda *_: object()))
    with pytest.warns(MitigationWarning, match="cannot be compiled"):
        plain = results()
    for one, other in zip(fast, plain, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)

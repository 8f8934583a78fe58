import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pec_denoiser.operators.paulis import distinct_strings

SHAPES = st.tuples(st.integers(0, 30), st.integers(1, 5))


@given(arrays(np.uint8, SHAPES, elements=st.integers(0, 3)))
def test_distinct_strings_are_those_of_numpy(letters):
    rows, where = distinct_strings(letters[:, ::-1])
    assert np.array_equal(rows, np.unique(letters[:, ::-1], axis=0))
    assert np.array_equal(rows[where], letters[:, ::-1])

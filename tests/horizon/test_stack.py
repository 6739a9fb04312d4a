"""A stack's product is right wherever it is asked for, whichever rows it expects."""

import numpy as np
import pytest
from scipy import sparse

from hjb._solvers.control.methods.horizon.stack import Stack


@pytest.mark.parametrize("searched", [False, True])
def test_the_product_in_the_rows_asked_for(searched):
    rng, size, tables = np.random.default_rng(0), 300, 12
    matrix = sparse.csr_array(rng.random((tables * size, size)))
    stack, first = Stack(matrix, searched), np.full(size, 4)
    for strays in (0, 3, 3, 40, 200, 0):
        first[rng.choice(size, strays)] = rng.integers(0, tables - 3, strays)
        entries = (first + np.arange(4)[:, None]) * size + np.arange(size)
        weights, v = rng.random(entries.shape), rng.random(size)
        assert stack.times(v, entries, weights)[entries] == pytest.approx((matrix @ v)[entries])
        stack.expect(entries, weights)

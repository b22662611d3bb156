"""The quadratic step within the cone."""

import numpy as np
import pytest

from nlmeppz.covariance.cone import Cone
from nlmeppz.covariance.pattern import read_pattern


@pytest.mark.parametrize("seed", range(10))
def test_the_step_finds_the_nearest_semidefinite_matrix(seed):
    """Under the Frobenius norm that is the target with its negative eigenvalues set to 0."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    pattern = read_pattern(None, range(size), "zeros")
    target = rng.normal(size=(size, size))
    target += target.T
    x, metric = np.eye(size)[pattern.free], np.diag(pattern.entry_gradient(np.ones((size, size))))
    cone = Cone(np.zeros((size, size)), pattern.basis)
    for _ in range(8):
        x = x + cone.step(x, metric @ (target[pattern.free] - x), metric)[0]
    values, vectors = np.linalg.eigh(target)
    assert cone.contains(x)
    np.testing.assert_allclose(pattern.matrix(x), vectors * values.clip(0) @ vectors.T, atol=1e-3)

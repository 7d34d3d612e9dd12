import numpy as np

from parmaze.energy.powers import TransformedPower
from parmaze.functionals.term_types import Power


def test_a_root_that_single_precision_leaves_at_zero_has_a_bounded_curvature():
    """Otherwise a few points deep in vacuum make the Hessian negative."""
    root = np.array([0, 1e-12, 1e-7, 0.1], np.float32).reshape(1, 1, 4)
    potential, slope, curvature = np.ones_like(root), np.empty_like(root), np.empty_like(root)
    TransformedPower(Power(5 / 6), True).chain(root, None, potential, slope, curvature, False)
    assert curvature.max() < 2e3
    np.testing.assert_allclose(curvature[0, 0, 2:], 10 / 9 * root[0, 0, 2:] ** (-1 / 3), rtol=1e-3)

"""The batched kernels of reciprocal fields against numpy, whatever the length of a row."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, add_products
from parmaze.grid.vectors import (
    krylov_overlaps,
    overlap,
    subtract_and_overlap,
    tile_copies,
    weighted_overlap,
)
from parmaze.numerics.radial import INVERSE_SQUARE, SQUARE, Kernel, Profile
from parmaze.parallel.communicator import Communicator

shapes = st.tuples(st.integers(1, 5), st.integers(1, 6), st.sampled_from([1, 2, 25, 127, 128, 129, 300]))


def draw(shape, seed):
    """Makers of fields and of kernels, a dot product, and the table that stands for its multiplicities."""
    rng = np.random.default_rng(seed)
    multiplicity = rng.choice([1.0, 2.0], shape[2])
    return (
        lambda: rng.normal(size=(*shape, 2)) @ [1, 1j],
        lambda: rng.uniform(0.5, 2, shape),
        lambda a, b: np.sum(multiplicity * (a.conj() * b).real),
        tile_copies(multiplicity),
    )


@settings(max_examples=40)
@given(shape=shapes, seed=st.integers(0, 10**6), count=st.integers(0, 5), keep=st.sampled_from([0.0, 0.3, 1.0]))
def test_sums_of_products(shape, seed, count, keep):
    field, kernel, dot, copies = draw(shape, seed)
    products, partner, before = [(0.5 + i, kernel(), field()) for i in range(count)], field(), field()
    out = before.copy() if keep else np.full(shape, complex(np.nan, np.nan))
    grid = SimpleNamespace(plane_groups=[slice(0, 2), slice(2, None)][: 1 + (shape[0] > 2)], copies=copies)
    on_grid = [(w, SimpleNamespace(on=k.__getitem__), a) for w, k, a in products]
    sums = add_products(grid, out, keep, on_grid, partner)
    np.testing.assert_allclose(out, keep * before + sum(w * k * a for w, k, a in products), atol=1e-12)
    assert sums == pytest.approx([dot(partner, w * k * a) for w, k, a in products], abs=1e-9)
    assert overlap(before, partner, copies) == pytest.approx(dot(before, partner), abs=1e-9)
    for _, k, a in products:
        assert weighted_overlap(a, k, partner, copies) == pytest.approx(dot(k * a, partner), abs=1e-9)


@settings(max_examples=40)
@given(shape=shapes, seed=st.integers(0, 10**6), weight=st.sampled_from([0.0, 0.7]))
def test_many_overlaps_in_single_precision(shape, seed, weight):
    field, kernel, dot, copies = draw(shape, seed)
    given = {name: field().astype(np.complex64) for name in "rzpqwsx"}
    pending = kernel().astype(np.float32)[: None if weight else 0]
    fields = given | {name: pending * given[name] for name in "zw" if weight}
    expected = [dot(fields[a], fields[b]) for a, b in zip("qqqqqqrrrppx", "pzwrqxzrxspw", strict=True)]
    assert krylov_overlaps(*given.values(), pending, copies) == pytest.approx(expected, abs=1e-5 * max(expected))
    a, b = field(), field()
    rest = a - weight * b
    assert subtract_and_overlap(a, weight, b, copies) == pytest.approx(
        (dot(rest, rest), dot(rest, b), dot(b, b)), abs=1e-9
    )
    np.testing.assert_allclose(a, rest)


@pytest.mark.parametrize("profile", [SQUARE, INVERSE_SQUARE])
def test_a_power_of_g_is_what_its_table_gives(profile):
    cell, mix = np.array([[5, 0.3, 0], [1, 6, 0.2], [-0.5, 0.4, 7]]), (0.7, -0.4, 0.2)
    with closing(Grid(Communicator(), cell, (6, 5, 8))) as grid:
        computed, looked_up = (
            GridKernel(grid).set([Kernel(p, 2.0, 1.3), Kernel(p)], mix).whole()
            for p in (profile, Profile(profile.function))
        )
    np.testing.assert_allclose(computed, looked_up, rtol=1e-7)

"""The potentials among which a fit chooses."""

import numpy as np
import pytest

from parmaze.fitting.form import PotentialForm, atom_size
from parmaze.fitting.problem import usual_valences
from parmaze.potentials.built_in import BUILT_IN
from parmaze.potentials.pseudopotential import from_real_space


@pytest.mark.parametrize(("element", "valence", "radius"), [("Li", 1, 9), ("Cs", 1, 9), ("Sn", 4, 9), ("Al", 3, 1.5)])
def test_any_potential_is_soft_ends_within_ten_bohr_and_is_the_same_in_r_and_q(element, valence, radius):
    form = PotentialForm(element, valence, atom_size(element, radius))
    coefficients = np.random.default_rng(valence).normal(0, 0.2, form.count)
    r, q = np.linspace(0, 12, 2001), np.linspace(0, 2 * form.cutoff, 100)
    in_r, in_q = form.in_real_space(coefficients, r), form.potential(coefficients)
    np.testing.assert_allclose((r * in_r)[r >= 10], -valence, rtol=1e-9)
    transformed = from_real_space("", element, valence, r, in_r, None).short_range(q)
    np.testing.assert_allclose(in_q.short_range(q), transformed, atol=1e-5 * abs(transformed).max())
    of_coulomb = np.abs(in_q.value(q) * q**2 / (4 * np.pi * valence))
    assert of_coulomb[q > 1.5 * form.cutoff].max() < 0.01 < 0.2 < of_coulomb[q > 0.4 * form.cutoff].max()


def test_a_given_start_is_kept_at_long_waves():
    start, q = BUILT_IN["goodwin"], np.linspace(0.5, 1.6, 12)
    form = PotentialForm("Al", 3, atom_size("Al", 9), start)
    np.testing.assert_allclose(form.potential(np.zeros(form.count)).value(q), start.value(q), atol=0.05)


@pytest.mark.parametrize(
    ("elements", "valences"),
    [
        ("H Li Na K Rb Cs", (1,)),
        ("He Be Mg Ca Ba Zn Cd Hg", (2,)),
        ("Al Ga In Tl", (3,)),
        ("Si Ge Sn Pb", (4,)),
        ("P Sb Bi", (5,)),
        ("Sc Fe Ni Cu Y Pd Ag La Pt Au U", (1, 2, 3)),
    ],
)
def test_valences_follow_the_periodic_table(elements, valences):
    assert {usual_valences(element) for element in elements.split()} == {valences}

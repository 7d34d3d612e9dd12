"""The functionals against their analytic limits, and against libxc itself."""

import numpy as np
import pytest
from support.systems import alloy, solve, surface_of

from parmaze.energy.hessian import uniform_gas_hessian
from parmaze.energy.local import summed_table
from parmaze.energy.table import add_local
from parmaze.functionals import libxc
from parmaze.functionals.catalogue import make_terms
from parmaze.functionals.shapes import Parameters, Pointwise


@pytest.mark.parametrize("kinetic", ["perrot", "wt", "sm", "wgc"])
def test_the_uniform_gas_responds_as_lindhards(potentials, kinetic):
    """By the energy of a weak density wave, which knows nothing of the kernels' algebra."""
    with surface_of(alloy(), potentials, functional={"kinetic": kinetic}, grid={"shape": 16}) as surface:
        functional, grid = surface.functional, surface.grid
        mean = functional.variable.mean_density
        k_fermi = (3 * np.pi**2 * mean) ** (1 / 3)

        def kinetic_energy(amplitude, index):
            wave = np.cos(2 * np.pi * index * np.arange(16) / 16)[:, None, None] * np.ones(grid.shape)
            grid.to_reciprocal(np.sqrt(mean * (1 + amplitude * wave)), functional.x)
            surface.solver.state.evaluate()
            terms = surface._breakdown.compute()[0]
            return terms["thomas_fermi"] + terms["von_weizsacker"] + terms["nonlocal_kinetic"]

        for index in (1, 2, 3):
            eta = index * np.linalg.norm(grid.reciprocal_cell[0]) / (2 * k_fermi)
            lindhard = k_fermi / np.pi**2 * (0.5 + (1 - eta**2) / (4 * eta) * np.log(abs((1 + eta) / (1 - eta))))
            rise = kinetic_energy(1e-3, index) - kinetic_energy(0, index)
            assert rise == pytest.approx(grid.volume * (1e-3 * mean) ** 2 / (4 * lindhard), rel=1e-4)


def test_the_preconditioner_knows_the_uniform_gas(potentials):
    with surface_of(alloy(), potentials, functional={"kinetic": "tfvw", "xc": "lda_x"}, grid={"shape": 8}) as surface:
        q, n = np.array([0.5, 2.0]), 0.02
        k = (3 * np.pi**2 * n) ** (1 / 3)
        expected = 4 * np.pi / q**2 + np.pi**2 / k + q**2 / (4 * n) - np.pi / k**2
        np.testing.assert_allclose(uniform_gas_hessian(surface.functional, q, n), expected, rtol=1e-10)


def test_the_lda_table_is_libxc_on_both_sides_of_the_seam():
    terms = [term for term in make_terms(["tfvw"], ["lda"], Parameters(), 1) if term.name == "xc"]
    seam = 3 / (4 * np.pi)
    n = np.concatenate([np.geomspace(1e-8, 100, 5000), seam * (1 + np.array([-1e-9, 1e-9]))])
    energy, potential, curvature = (sum(term.formula(n, 0 * n)[i] for term in terms) for i in range(3))
    tabulated, second = np.zeros_like(n), np.zeros_like(n)
    assert add_local(summed_table(terms), n, False, None, tabulated, second) == pytest.approx(energy.sum(), rel=1e-13)
    np.testing.assert_allclose(tabulated, potential, rtol=2e-12)
    np.testing.assert_allclose(second, curvature, rtol=1e-8)


def test_libxc_gives_slater_exchange():
    n = np.array([0.004, 0.03])
    term = libxc.libxc_term("lda_x", kinetic=False)
    assert isinstance(term, Pointwise)
    np.testing.assert_allclose(term.formula(n, 0 * n).v_n, -((3 * n / np.pi) ** (1 / 3)), rtol=1e-13)


def energy_of(potentials, functional, **solver):
    with surface_of(alloy(), potentials, functional=functional, grid={"shape": 25}, solver=solver) as surface:
        return solve(surface, alloy()).energy


def test_libxc_kinetic_terms_equal_the_built_in_ones(potentials):
    built_in = energy_of(potentials, {"kinetic": "tfvw"})
    assert energy_of(potentials, {"kinetic": ["lda_k_tf", "gga_k_vw"]}) == pytest.approx(built_in, abs=1e-6)


def test_both_variables_have_one_minimum(potentials):
    energies = [energy_of(potentials, {"kinetic": "wt"}, variable=name) for name in ("density", "sqrt-density")]
    assert energies[0] == pytest.approx(energies[1], abs=1e-11)


def test_a_core_density_is_not_dropped(potentials):
    without = potentials | {"Mg": {"file": potentials["Mg"], "core": False}}
    # Exchange alone lowers the energy by over 0.3 electrons times its potential in the valence gas.
    assert energy_of(potentials, {"kinetic": "tfvw"}) < energy_of(without, {"kinetic": "tfvw"}) - 0.05

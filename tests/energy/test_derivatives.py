"""One finite-difference harness over every functional, on a triclinic alloy with a core density."""

import numpy as np
import pytest
from ase.build import fcc100
from support.systems import alloy, dimer, random_field, sodium, solve, surface_of

from parmaze.functionals.catalogue import KINETIC
from parmaze.units import ANGSTROM

FUNCTIONALS = {name: {"kinetic": name} for name in KINETIC} | {
    "pbe": {"kinetic": "wt", "xc": "pbe"},
    "weighted-vw": {"kinetic": "tfvw", "vw_weight": 0.4},
    "wt-parameters": {"kinetic": "wt", "alpha": 1.1, "beta": 0.7, "reference_density": "0.026 au"},
    "wgc-parameters": {"kinetic": "wgc", "gamma": 3.6, "reference_density": "0.024 au"},
    "mgp-parameters": {"kinetic": "mgp", "mgp_a": 0.3, "mgp_b": 0.5},
    "tf-weight": {"kinetic": "wgc", "tf_weight": 1.1},
    "xwm-parameters": {"kinetic": "xwm", "xwm_kappa": 0.1, "reference_density": "0.024 au"},
    "unequal-wt-exp": {"kinetic": "wt-exp", "alpha": 1.1, "beta": 0.7},
    "unequal-ext-wt": {"kinetic": "ext-wt", "alpha": 1.1, "beta": 0.7, "xc": "pbe"},
    "lkt-pbe": {"kinetic": "lkt", "xc": "pbe"},
    "hc-by-root": {"kinetic": "hc", "hc_gradient": "sqrt-density"},
    "hc-pbe": {"kinetic": "hc", "xc": "pbe"},
    "libxc-gga": {"kinetic": ["lda_k_tf", "gga_k_vw"], "xc": ["gga_x_b88", "gga_c_lyp"]},
    "libxc-lda": {"kinetic": "lda_k_tf", "vw_weight": 0.5, "xc": ["lda_x", "lda_c_pw"]},
}
FUNCTIONALS |= {
    f"hot-{name}": {"kinetic": name, "temperature": "6 eV", "xc": "lda_xc_corrksdt"}
    for name, kinetic in KINETIC.items()
    if kinetic.hot
}
# Unless its kernel is named, xwm's stress is by design not the slope of its singular energy.
FUNCTIONALS |= {name: FUNCTIONALS[name] | {"kernel": "published"} for name in ("xwm", "xwm-parameters")}
FUNCTIONALS |= {f"smooth-{name}": FUNCTIONALS[name] | {"kernel": "smooth"} for name in ("xwm", "wgc", "ext-wt")}
FUNCTIONALS["warm-smooth-xwm"] = {"kinetic": "xwm", "temperature": "1000 K", "kernel": "smooth"}
every_functional = pytest.mark.parametrize("name", FUNCTIONALS)
GRID = {"shape": [12, 11, 10]}  # Even sizes have Nyquist planes, and the directions below reach them.
TIGHT = {"tolerance": 1e-11}


def direction(functional, seed):
    field = random_field(functional.grid, seed) * functional.variable.mean_density**functional.variable.power
    if functional.empty_nyquist:
        functional.grid.clear_nyquist(field)
    functional.variable.project(field, functional.x)
    return field


@every_functional
@pytest.mark.parametrize("variable", ["density", "sqrt-density"])
def test_gradient_and_hessian_match_differences(potentials, name, variable):
    sections = {"functional": FUNCTIONALS[name], "grid": GRID, "solver": {"variable": variable}}
    with surface_of(alloy(), potentials, **sections) as surface:
        functional, grid = surface.functional, surface.grid
        functional.variable.set_uniform(functional.x)
        functional.x += 0.05 * direction(functional, 0)
        functional.constrain()
        centre, p, q = functional.x.copy(), direction(functional, 1), direction(functional, 2)
        hessian, h = functional.new_hessian(np.float64), 1e-5

        def at(length):
            functional.x[...], gradient = centre + length * p, grid.new_reciprocal()
            functional.constrain()
            return functional.evaluate(gradient, hessian), gradient

        (above, gradient_above), (below, gradient_below), (_, gradient) = at(h), at(-h), at(0)
        slope = grid.volume * grid.dot(gradient, p)
        assert abs(slope) > 1e-4
        assert (above - below) / (2 * h) == pytest.approx(slope, rel=2e-6)

        hp, hq, change = grid.new_reciprocal(), grid.new_reciprocal(), (gradient_above - gradient_below) / (2 * h)
        functional.apply(hessian, p, hp)
        functional.apply(hessian, q, hq)
        assert grid.dot(q, hp) == pytest.approx(grid.dot(p, hq), rel=1e-10)
        for field in (hp, change):
            functional.variable.project(field, functional.x)
        assert np.abs(hp - change).max() < 1e-7 * np.abs(hp).max()


def check_forces_and_stress(atoms, surface, rel=2e-6):
    """Along one random displacement and one random strain, in which every component has a share."""
    rng, h = np.random.default_rng(3), 1e-4
    positions, cell = atoms.positions * ANGSTROM, atoms.cell.array * ANGSTROM
    point = solve(surface, atoms)
    terms, stress = surface.energies(), surface.stress()
    assert sum(terms.values()) == pytest.approx(point.energy, abs=1e-10)
    shift, strain, volume = rng.normal(size=positions.shape), rng.normal(size=(3, 3)) / 10, surface.grid.volume
    for derivative, energy_at in (
        (-np.vdot(point.forces, shift), lambda t: surface.solve(positions + t * shift, cell).energy),
        (
            volume * np.vdot(stress, strain),
            lambda t: surface.solve(positions + t * positions @ strain, cell + t * cell @ strain).energy,
        ),
    ):
        assert abs(derivative) > 1e-4
        assert (energy_at(h) - energy_at(-h)) / (2 * h) == pytest.approx(derivative, rel=rel, abs=2e-9)


@every_functional
def test_forces_and_stress_match_differences(potentials, name):
    with surface_of(alloy(), potentials, functional=FUNCTIONALS[name], grid=GRID, solver=TIGHT) as surface:
        check_forces_and_stress(alloy(), surface)


@pytest.mark.parametrize("structure_factor", ["exact", "mesh"])
@pytest.mark.parametrize("variable", ["density", "sqrt-density"])
@pytest.mark.parametrize("system", [sodium, alloy])
def test_forces_and_stress_with_each_sum_and_variable(potentials, system, variable, structure_factor):
    grid, solver = {"shape": [18, 12, 11], "structure_factor": structure_factor}, TIGHT | {"variable": variable}
    with surface_of(system(), potentials, grid=grid, solver=solver) as surface:
        check_forces_and_stress(system(), surface)


@pytest.mark.parametrize(
    "functional",
    [{"kinetic": name} for name in ("tfvw", "lkt", "ext-wt", "revhc")]
    + [{"kinetic": "tfvw", "xc": "pbe"}, {"kinetic": "wt", "damping": True, "reference_density": "0.025 au"}],
    ids=str,
)
def test_forces_and_stress_in_vacuum(potentials, functional):
    solver = {"tolerance": 1e-10}
    with surface_of(dimer(), potentials, functional=functional, grid={"cutoff": "12 Ha"}, solver=solver) as surface:
        assert surface.model.vacuum
        check_forces_and_stress(dimer(), surface, rel=1e-5)


def test_a_core_density_pushes_its_ion_through_a_gga_in_vacuum(potentials):
    atoms = dimer()
    atoms.symbols[0] = "Mg"
    sections = {"functional": {"kinetic": "tfvw", "xc": "pbe"}, "solver": {"tolerance": 1e-10}}
    with surface_of(atoms, potentials, grid={"cutoff": "12 Ha"}, **sections) as surface:
        assert surface.model.vacuum and surface.ions.has_core
        check_forces_and_stress(atoms, surface, rel=1e-4)


@pytest.mark.parametrize("kinetic", ["wgc", "xwm", "wt-exp"])
def test_forces_and_stress_of_a_slab(kinetic):
    slab = fcc100("Al", (1, 1, 4), a=4.03, vacuum=4, periodic=True)
    slab.rattle(0.03)
    functional = {"kinetic": kinetic, "reference_density": "0.027 au", "kernel": "published"}
    sections = {"functional": functional, "solver": {"tolerance": 1e-10}}
    with surface_of(slab, {"Al": "goodwin"}, grid={"cutoff": "14 Ha"}, **sections) as surface:
        assert surface.model.vacuum
        check_forces_and_stress(slab, surface, rel=1e-5)


@pytest.mark.parametrize("name", [name for name in FUNCTIONALS if name.startswith("hot-")])
def test_the_entropy_matches_differences_of_the_free_energy(potentials, name):
    with surface_of(alloy(), potentials, functional=FUNCTIONALS[name], grid=GRID, solver=TIGHT) as surface:
        solve(surface, alloy())
        heat, temperature, energies = surface.local_heat(), surface.temperature, []
        for factor in (1 - 1e-3, 1 + 1e-3):
            surface.set_temperature(factor * temperature)
            energies.append(solve(surface, alloy()).energy)
    assert heat > 0.1
    assert (energies[0] - energies[1]) / 2e-3 == pytest.approx(heat, rel=1e-6)

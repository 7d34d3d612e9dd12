"""Isotopes are analysed as other elements with their masses would be, and an element's own results stay."""

import numpy as np
import pytest
from ase import Atoms
from support.runs import analyzed, write_run

from parmaze.analysis import structure
from parmaze.analysis.species import Species

D, T, SPACING = 2.0141, 3.016, 10.0


def walks(folder, symbols, masses):
    """Random walks of 32 atoms with D = 0.01 Å²/fs over their mass in u, the same for any symbols."""
    random, atoms = np.random.default_rng(0), Atoms(symbols, cell=[9, 9, 9], pbc=True, masses=masses)
    steps = random.normal(size=(600, 32, 3)) * np.sqrt(0.02 * SPACING / np.c_[masses])
    positions = 9 * random.random((32, 3)) + np.cumsum(steps, axis=0)
    velocities = np.cumsum(steps, axis=0) / 1e3  # Smooth, so that there is a spectrum.
    return analyzed(write_run(folder, atoms, positions, velocities, SPACING), window=200.0)


def assert_same_tables(found, expected, renamed):
    for table in ("rdf", "structure_factor", "msd", "spectrum"):
        for column, values in expected.tables[table].items():
            start, _, names = column.rpartition("_")
            own = "_".join(filter(None, [start, "-".join(renamed.get(name, name) for name in names.split("-"))]))
            np.testing.assert_allclose(found.tables[table][own], values, rtol=1e-9, atol=1e-10, err_msg=own)


def test_dt_is_a_binary_mixture(tmp_path):
    masses = [D] * 12 + [T] * 20
    found, elements = walks(tmp_path / "dt", "H32", masses), walks(tmp_path / "elements", "He12Li20", masses)
    own, mutual = found.numbers["diffusion_cm2_per_s"]["by_element"], "mutual_diffusion_cm2_per_s"
    assert {name: entry["einstein"] for name, entry in own.items()} == pytest.approx(
        {"D": 1e-3 / D, "T": 1e-3 / T}, rel=0.15
    )
    assert found.numbers[mutual] == pytest.approx(1e-3 * (20 / D + 12 / T) / 32, rel=0.2)
    assert found.numbers[mutual] == pytest.approx(elements.numbers[mutual])
    assert list(found.numbers["rdf"]["partials"]) == ["D-D", "D-T", "T-D", "T-T"]
    assert_same_tables(found, elements, {"He": "D", "Li": "T"})


@pytest.mark.slow
@pytest.mark.parametrize("most_direct", [2500, 0], ids=["direct", "transformed"])
def test_an_element_keeps_its_results_beside_those_of_its_isotopes(tmp_path, monkeypatch, most_direct):
    monkeypatch.setattr(structure, "_MOST_DIRECT_ATOMS", most_direct)
    masses = [D] * 8 + [T] * 12 + [12.011] * 12
    found = walks(tmp_path / "cdt", "H20C12", masses)
    assert_same_tables(found, walks(tmp_path / "three", "He8Li12C12", masses), {"He": "D", "Li": "T"})
    monkeypatch.setattr("parmaze.analysis.species._DECIMALS", -1)  # Both isotopes then count as one mass.
    whole = walks(tmp_path / "ch", "H20C12", masses)
    assert list(whole.numbers["diffusion_cm2_per_s"]["by_element"]) == ["H", "C"]
    if not most_direct:  # The transform of g(r) counts an atom's N − 1 partners within each species.
        whole.tables["structure_factor"] = {}
    assert_same_tables(found, whole, {})
    assert found.numbers["mutual_diffusion_cm2_per_s"] == pytest.approx(whole.numbers["mutual_diffusion_cm2_per_s"])


@pytest.mark.parametrize(
    ("symbols", "masses", "components"),
    [
        ("H2", [D, 2.014], []),
        ("CH2", [12.011, D, D], ["H", "C"]),
        ("H3", [3, 2, 1.00783], ["H", "D", "T"]),
        ("CH2", [12.011, D, 1.008], ["H", "C", "H1", "D"]),
        ("Li2", [7.016, 6.015], ["Li6", "Li7"]),
        ("Al3", [26.8, 27.2, 54], ["Al26.8", "Al27.2", "Al54"]),
        ("Al12", range(20, 32), []),
    ],
)
def test_names(symbols, masses, components):
    species = Species(Atoms(symbols).numbers, np.array(masses, float))
    assert list(species.components) == components
    assert bool(species.notes) == (len(masses) > 10)

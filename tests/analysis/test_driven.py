"""The report's shocks, moduli and surface tensions, on made-up runs with known answers."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from support.runs import analyzed, write_table

import parmaze
from parmaze.io.folder import PROFILE_COLUMNS

DENSITY, SHOCK, PARTICLE = 2.7, 8.0, 2.0
WALL = {"kind": "wall", "axis": "z", "position": "0 Å", "velocity": "2 km/s"}


def write_profiles(folder, regions, length=400.0, shift=0.0, mirrored=False):
    """`regions(t)` lists (from, to, density, flow, pressure), with t in ps. The run lasts 2 ps."""
    rng, places, rows = np.random.default_rng(0), np.arange(1.0, length, 2), []
    for step in range(0, 201, 5):
        fine, values = (np.arange(10 * len(places)) + 0.5) / 5, np.zeros((3, 10 * len(places)))
        for low, high, density, flow, pressure in regions(step / 100):
            values[:, (fine - shift - low) % length < high - low] = np.c_[[density, density * flow, pressure]]
        density, momentum, pressure = values.reshape(3, -1, 10).mean(axis=2)[:, :: -1 if mirrored else 1]
        with np.errstate(invalid="ignore"):
            flow = (-1 if mirrored else 1) * momentum / density + rng.normal(0, 0.03, len(places))
        columns = step, 10 * step, places, 20 * density, density, 0, 0, flow, 300 + 0 * flow, 1, pressure
        rows.append(np.column_stack(np.broadcast_arrays(*columns)))
    np.savetxt(folder / "profiles.csv", np.vstack(rows), delimiter=",", header=",".join(PROFILE_COLUMNS), comments="")


def driven_run(folder, **dynamics):
    """Its energy grows by the work of the piston, whose area is 100 Å²."""
    steps, dynamics = np.arange(201), {"ensemble": "nve", "timestep": "10 fs"} | dynamics
    work = SHOCKED[2] * units.GPa * 100 * PARTICLE / 10 * steps
    return write_table(
        folder, 1000, dynamics, temperature_K=300 + steps, potential_eV=work, kinetic_eV=0, volume_A3=4e4
    )


SHOCKED = DENSITY * SHOCK / (SHOCK - PARTICLE), PARTICLE, DENSITY * SHOCK * PARTICLE


def piston(t):
    return [(20 * t, 80 * t, *SHOCKED), (80 * t, 300, DENSITY, 0, 0)]


def impact(t):
    """A flyer of 100 Å at 4 km/s. The shock that runs back into it ends at 1.25 ps, when its release sets out."""
    return [
        (-100 + 40 * t, -40 * t, DENSITY, 4, 0),
        (-40 * min(t, 2.5 - t), 80 * t, *SHOCKED),
        (80 * t, 250, DENSITY, 0, 0),
    ]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("shift", [20.0, 330.0], ids=["inside", "across the cell's face"])
@pytest.mark.parametrize(
    ("regions", "keys"), [(piston, {"forces": [WALL]}), (impact, {"kick": {"flyer": [0, 0, "4 km/s"]}})]
)
def test_a_front_gives_its_speed_and_state(tmp_path, regions, keys, shift, mirrored):
    write_profiles(driven_run(tmp_path, **keys), regions, shift=shift, mirrored=mirrored)
    results = analyzed(tmp_path, None)
    found = [
        results.numbers["shock"][key]
        for key in ("speed_km_per_s", "density_g_per_cm3", "particle_km_per_s", "pressure_GPa")
    ]
    np.testing.assert_allclose(found, [SHOCK, *SHOCKED], rtol=0.01)
    jumps = [results.numbers["shock"][f"{name}_jump"] for name in ("mass", "momentum", "energy")]
    assert jumps == pytest.approx([1, 1, 1 if regions is piston else None], abs=0.01)
    assert "jump conditions" not in " ".join(results.notes)


def test_a_front_that_breaks_the_jump_conditions_gets_a_note(tmp_path):
    write_profiles(driven_run(tmp_path, forces=[WALL]), lambda t: [(*piston(t)[0][:4], 35.0), piston(t)[1]])
    assert "miss the momentum by -19" in " ".join(analyzed(tmp_path).notes)


def test_the_state_behind_a_front_ends_at_a_release(tmp_path):
    def released(t):
        return [(0, 80 * t - 30, DENSITY, 0, 0), (max(80 * t - 30, 20 * t), 80 * t, *SHOCKED), piston(t)[1]]

    write_profiles(driven_run(tmp_path, kick={"flyer": [0, 0, "4 km/s"]}), released, shift=20)
    results = analyzed(tmp_path, None)
    assert results.numbers["shock"]["pressure_GPa"] == pytest.approx(SHOCKED[2], rel=0.01)
    assert "release wave follows" in " ".join(results.notes)


def test_a_groups_mean_leaves_out_the_start_that_the_others_do(tmp_path):
    heat = 1000 - 700 * np.exp(-np.arange(1000) / 50) + np.random.default_rng(0).normal(0, 5, 1000)
    columns = {"temperature_K": heat, "temperature_top_K": heat, "electron_temperature_K": heat, "absorbed_eV": 0}
    write_table(tmp_path, 10, {"ensemble": "nve", "timestep": "10 fs"}, **columns)
    summary = json.loads((tmp_path / "summary.json").read_text()) | {"groups": {"top": 5}}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    numbers = analyzed(tmp_path, None).numbers
    assert numbers["groups"]["top"]["temperature_K"] == numbers["temperature_K"] > 995


def test_no_front_is_found_in_noise_or_without_profiles(tmp_path):
    assert "it needs profiles" in " ".join(analyzed(driven_run(tmp_path, forces=[WALL])).notes)
    write_profiles(tmp_path, lambda t: [(0, 300, DENSITY, 0, 0)])
    results = analyzed(tmp_path)
    assert results.numbers["shock"]["speed_km_per_s"] is None and "no front was found" in " ".join(results.notes)


def tensor(**parts):
    return {f"p{axes}_GPa": 0.0 for axes in ("xx", "yy", "zz", "yz", "xz", "xy")} | parts


def test_a_modulus_is_the_slope_at_no_strain(tmp_path):
    strain = -1e-4 * np.arange(1500)
    stress = 100 * strain + 500 * strain**2
    driven = {"ensemble": "nve", "timestep": "10 fs", "strain_rate": {"z": "-1e10 1/s"}}
    found = analyzed(write_table(tmp_path, 10, driven, **tensor(pzz_GPa=3 - stress, pxx_GPa=-60 * strain)), None)
    moduli = found.numbers["deformation"]["modulus_GPa"]
    assert (moduli["zz"], moduli["xx"]) == pytest.approx((100, 60))
    assert [found.numbers["deformation"][key] for key in ("peak_strain", "peak_stress_GPa")] == pytest.approx(
        [-0.1, -8]
    )


def test_a_slabs_surface_tension_is_its_energys_slope_in_the_area(sodium, cli):
    """At 0 K that is the surface stress. The slab has no numbers of the bulk."""
    changes = (
        "system.repeat=[1,1,3]",
        "system.vacuum=10",
        "functional.kinetic=tfvw",
        "grid.cutoff=12 Ha",
        "output.stress=true",
    )
    cli("run", "in.toml", *changes, "dynamics.temperature=0", "dynamics.timestep=1e-3", "dynamics.steps=60")
    atoms, energies = ase.io.read("out/final.xyz"), []
    calculator = parmaze.Parmaze(
        pseudopotentials={"Na": "topp-hopfield"},
        functional={"kinetic": "tfvw"},
        grid={"shape": json.loads(Path("out/summary.json").read_text())["shape"]},
    )
    for growth in (1e-3, -1e-3):
        strained = atoms.copy()
        strained.set_cell(atoms.cell * np.exp(growth * np.array([0.5, 0.5, -1])), scale_atoms=True)
        energies.append(calculator.get_potential_energy(strained))
    found = cli.json("analyze", "out", "--skip", "0")
    wanted = (energies[0] - energies[1]) / (2e-3 * 2 * atoms.cell.area(2)) * 16021.77
    assert abs(wanted) > 20 and found["surface_tension_mN_per_m"] == pytest.approx(wanted, rel=2e-3)
    assert [found[key] for key in ("pressure_GPa", "density_g_per_cm3", "enthalpy_eV_per_atom")] == [None] * 3
    assert found["structure_factor"]["peak_height"] is None


def test_the_report_of_a_driven_run_has_its_figures(sodium, cli):
    stages = """
        [[stages]]
        ensemble = "csvr"
        temperature = [400, 800]
        [[stages]]
        absorbed_energy = "0.1 eV"
        electron_coupling = "1e18 W/m3/K"
    """
    Path("in.toml").write_text(Path("in.toml").read_text() + stages)
    cli("run", "in.toml", "output.profile={axis='x', every=4}")
    cli("analyze", "out")
    assert {"diagrams", "temperatures", "caloric", "slices"} <= {
        path.stem for path in Path("out/analysis").glob("*.png")
    }
    header = Path("out/analysis/temperatures.csv").read_text().splitlines()[0]
    assert header == "time_ps,temperature_K_ions,temperature_K_electrons"

"""`parmaze scan` on small states, and the Hugoniot and the thermal expansion of tables with known answers."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from support.launch import kill, parmaze, start, thermo, wait_until
from support.runs import write_run

from parmaze.scans.hugoniot import Start, gaps, hugoniot
from parmaze.scans.measure import measure
from parmaze.scans.rows import pooled_rows
from parmaze.scans.state import ScanState
from parmaze.scans.table import add_thermal_expansion

LISTS = '[scan]\n"system.density" = ["0.9 g/cm3", "1.1 g/cm3"]\n"dynamics.temperature" = [300, 500]\n'


@pytest.fixture
def scan(sodium):
    text = Path("in.toml").read_text().replace("steps = 12", 'steps = 170\nensemble = "csvr"')
    Path("in.toml").write_text(text + LISTS)


def table(folder="out"):
    with (Path(folder) / "scan.csv").open() as file:
        return list(csv.DictReader(file))


def column(name, folder="out"):
    return [float(row[name]) for row in table(folder)]


@pytest.mark.slow
def test_every_state_is_a_run_and_a_row_and_more_can_be_added(scan, cli):
    found = cli.json("scan", "in.toml")
    assert column("density_g_cm3") == pytest.approx([0.9, 0.9, 1.1, 1.1]) and column("temperature_K") == [300, 500] * 2
    assert column("pressure_GPa")[2] > column("pressure_GPa")[0] + 0.5
    assert Path(found["report"]).read_text().count("<img") == 2
    cli("run", "in.toml", "system.density=1.1 g/cm3", "dynamics.temperature=500", "output.directory=alone")
    last = Path("out") / found["rows"][3]["folders"][0]
    np.testing.assert_allclose(thermo(last)["potential_eV"], thermo("alone")["potential_eV"], atol=1e-8)

    assert "--resume" in cli.refuses("scan", "in.toml")
    written = (last / "thermo.csv").stat().st_mtime_ns
    Path("in.toml").write_text(Path("in.toml").read_text() + '"dynamics.seed" = [1, 2]\n')
    pooled = cli.json("scan", "in.toml", "--resume")["rows"][3]
    assert (len(table()), (last / "thermo.csv").stat().st_mtime_ns) == (4, written)
    seeds = [json.loads((Path("out") / name / "state.json").read_text())["row"] for name in pooled["folders"]]
    assert pooled["pressure_GPa"] == pytest.approx((seeds[0]["pressure_GPa"] + seeds[1]["pressure_GPa"]) / 2)
    assert pooled["pressure_GPa_error"] < max(seed["pressure_GPa_error"] for seed in seeds)


def test_a_state_that_fails_stops_no_other(scan, cli):
    Path("in.toml").write_text(
        Path("in.toml").read_text().replace(LISTS, '[scan]\n"solver.tolerance" = [1e-30, 1e-6]\n')
    )
    found = cli.json("scan", "in.toml", status=1)
    assert [row["values"] for row in found["rows"]] == [{"solver.tolerance": "1e-06"}]
    assert (
        "did not converge" in found["missing"][0]["reason"] and "did not converge" in Path(found["report"]).read_text()
    )


def test_an_index_runs_one_state(scan, cli):
    assert cli.json("scan", "in.toml", "--index", "2")["row"]["density_g_cm3"] == pytest.approx(1.1)
    assert len(list(Path("out").glob("*/state.json"))) == 1
    assert "from 0 to 3" in cli.refuses("scan", "in.toml", "--index", "4")


@pytest.mark.parametrize(
    ("lists", "cause"),
    [
        (
            f'"dynamics.seed" = {list(range(101))}\n"dynamics.temperature" = {list(range(1, 101))}',
            "10,100 combinations",
        ),
        ('"dynamics.temprature" = [1]', "did you mean 'temperature'"),
        ('"dynamics.temperature" = 300', "must be a list"),
        ('"dynamics.temperature" = ["hot"]', "dynamics.temperature = 'hot'"),
    ],
)
def test_a_bad_scan_is_refused_at_once(sodium, cli, lists, cause):
    Path("in.toml").write_text(Path("in.toml").read_text() + f"[scan]\n{lists}\n")
    assert cause in cli.refuses("scan", "in.toml") and not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after", "per_state"), [(2, 3, 1), (1, 4, 2)])
def test_a_killed_scan_goes_on_with_other_ranks(scan, cli, before, after, per_state):
    cli("scan", "in.toml", "output.directory=whole")
    process = start(before, "-m", "parmaze", "scan", "in.toml")
    wait_until(process, lambda: any(Path("out").glob("*/checkpoint.previous.h5")))
    kill(process)
    assert not Path("out/scan.csv").exists()
    parmaze(after, "scan", "in.toml", "--resume", "--ranks-per-state", per_state)
    for name in ("pressure_GPa", "energy_eV_per_atom"):
        assert column(name) == pytest.approx(column(name, "whole"), abs=1e-6)


def ideal_gas():
    rows, mass = [], 10.0
    for density in (3.0, 5.0):
        for temperature in (1e5, 1e6):
            heat = units.kB * temperature
            row = {
                "density_g_cm3": density,
                "temperature_K": temperature,
                "volume_A3_per_atom": mass / density,
                "values": {},
            }
            row |= {"pressure_GPa": heat * density / mass / units.GPa, "energy_eV_per_atom": 1.5 * heat}
            rows.append(row | {"pressure_GPa_error": 0.0, "energy_eV_per_atom_error": 0.015 * heat})
    return rows


def test_the_error_of_a_point_between_two_densities_allows_for_the_curvature():
    """A Murnaghan solid with a bulk modulus of 76 GPa, whose slope in the pressure is 4."""

    def point(densities):
        rows = []
        for density in densities:
            x, row = density / 2.7, {"density_g_cm3": density, "temperature_K": 2000, "values": {}}
            energy = 0.9 + 19 * units.GPa * 16.6 * ((x**3 - 1) / 3 + 1 / x - 1)
            row |= {"volume_A3_per_atom": 16.6 / x, "pressure_GPa": 19 * (x**4 - 1) + 8, "energy_eV_per_atom": energy}
            rows.append(row | {"pressure_GPa_error": 0.01, "energy_eV_per_atom_error": 1e-4})
        (found,) = hugoniot(rows, Start(2.7, 0.0))
        return found["pressure_GPa"], found["pressure_GPa_error"]

    (true, small), (coarse, error) = point(np.linspace(3.4, 4.6, 13)), point([3.4, 4.6])
    assert small < 0.1 and error / 3 < abs(coarse - true) < 2 * error


def test_an_override_of_a_scanned_key_gets_a_warning(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(
        '[system]\ncrystal = "bcc"\nelement = "Na"\nlattice_constant = 4.3\n[pseudopotentials]\nNa = "topp-hopfield"\n'
        '[scan]\n"dynamics.steps" = [1]\n'
    )
    assert "--set dynamics.steps is not applied" in cli("scan", "in.toml", "dynamics.steps=2")


def test_a_strong_shock_compresses_an_ideal_gas_fourfold():
    points = hugoniot(ideal_gas(), Start(1.0, 0.0))
    assert [point["compression"] for point in points] == pytest.approx([4, 4])
    assert points[0]["compression_error"] == pytest.approx(0.03 * np.hypot(0.44, 0.56), rel=0.25)
    assert points[0]["pressure_GPa"] == pytest.approx(points[0]["shock_km_per_s"] * points[0]["particle_km_per_s"])


def test_a_shock_into_a_warm_ideal_gas_has_rankine_and_hugoniots_compression():
    heat = units.kB * 1e4
    warm = Start(1.0, 1.5 * heat, heat / 10.0 / units.GPa)
    points = hugoniot(ideal_gas(), warm)
    ratios = np.array([point["pressure_GPa"] for point in points]) / warm.pressure
    assert len(points) == 2
    assert [point["compression"] for point in points] == pytest.approx((4 * ratios + 1) / (ratios + 4))


@pytest.mark.parametrize(
    ("start", "advice"),
    [(Start(2.0, 0.0), "beyond 5 g/cm³"), (Start(0.5, 0.0), "below 3 g/cm³"), (Start(4.0, 1e4), "no more energy")],
)
def test_each_isotherm_without_a_point_has_its_reason(start, advice):
    found = list(gaps(ideal_gas(), start, hugoniot(ideal_gas(), start)))
    assert [gap.line[0]["temperature_K"] for gap in found] == [1e5, 1e6]
    assert all(advice in gap.reason for gap in found)


def test_a_row_has_the_ions_kinetic_parts_at_the_target_temperature(tmp_path):
    """Eight atoms of an ideal gas, whose own temperature wanders about half the target."""
    kinetic = 10.5 * units.kB * np.random.default_rng(0).uniform(400, 600, 100)
    columns = {"temperature_K": kinetic / (10.5 * units.kB), "kinetic_eV": kinetic, "potential_eV": 0.0}
    columns |= {"volume_A3": 729.0, "pressure_GPa": 2 * kinetic / (3 * 729 * units.GPa)}
    atoms = bulk("Na", "sc", a=4.5).repeat(2)
    dynamics = {"ensemble": "csvr", "temperature": "1000 K"}
    row = measure(write_run(tmp_path, atoms, [atoms.positions] * 100, dynamics=dynamics, **columns))
    assert row["pressure_GPa"] == pytest.approx(8 * units.kB * 1000 / 729 / units.GPa)
    assert row["energy_eV_per_atom"] == pytest.approx(1.5 * units.kB * 1000)


def test_four_seeds_halve_the_error():
    seeds = [ScanState({"dynamics.seed": seed}, Path(str(seed)), None) for seed in range(4)]
    (row,) = pooled_rows([(state, {"pressure_GPa": n, "pressure_GPa_error": 1.0}) for n, state in enumerate(seeds)])
    assert (row["pressure_GPa"], row["pressure_GPa_error"], row["seeds"]) == (1.5, 0.5, 4)


def test_the_thermal_expansion_of_one_phase():
    rows = [
        {"temperature_K": t, "density_g_cm3": np.exp(-1e-4 * t) * (0.9 if t > 900 else 1), "density_g_cm3_error": 1e-4}
        | {"target_pressure_GPa": 0.0, "phase": "liquid" if t > 900 else "crystal", "values": {}}
        for t in (300, 500, 800, 1000, 1200)
    ]
    add_thermal_expansion(rows)
    assert [row["thermal_expansion_per_K"] for row in rows] == pytest.approx([1e-4] * 5)
    assert rows[0]["thermal_expansion_per_K_error"] == pytest.approx(2**0.5 * 1e-4 / 200, rel=0.06)

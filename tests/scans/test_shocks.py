"""Each variant's state before the shock, against plain runs and against scans of that variant alone."""

from pathlib import Path

import pytest
from support.scans import DENSITIES, SHOCK, SODIUM, csv_rows, scan_sodium, sodium_scan

import parmaze
from parmaze.cli.scan import as_text
from parmaze.scans.states import plan_scan
from parmaze.units import KELVIN

pytestmark = pytest.mark.usefixtures("sodium")


def plasma(composition, lists, shock, temperature):
    return {
        "system": {"composition": composition, "atoms": 8, "density": lists["system.density"][0]},
        "pseudopotentials": dict.fromkeys(composition, "average-atom"),
        "dynamics": {"temperature": temperature, "steps": 10},
        "scan": lists,
        "hugoniot": shock,
    }


def test_a_variant_has_the_hugoniot_of_a_scan_of_its_own():
    both = scan_sodium({"functional.xc": ["lda", "lda_x"]} | DENSITIES, hugoniot=SHOCK)
    alone = scan_sodium(DENSITIES, "alone", hugoniot=SHOCK, functional={"xc": "lda_x"})
    energies = [start["energy_eV_per_atom"] for start in both["starts"]]
    assert energies[1] == pytest.approx(alone["start"]["energy"], abs=1e-6) and energies[1] > energies[0] + 0.5
    assert both["hugoniot"][1]["pressure_GPa"] == pytest.approx(alone["hugoniot"][0]["pressure_GPa"], rel=1e-5)
    assert both["start"]["energy"] == both["cold_row"]["energy_eV_per_atom"] == energies[0]
    assert [row["functional.xc"] for row in csv_rows("out/hugoniot.csv")] == ["lda", "lda_x"]
    printed = as_text(both).partition("before the shock:\n")[2].splitlines()
    assert printed[2].split()[:3] == ["lda_x", "0.96", "300"] and f"{energies[1]:.6g}" in printed[2]


def test_the_run_before_the_shock_is_a_plain_one_at_300_k():
    hot = [{"temperature": ["900 K", "2000 K"], "electron_temperature": "1 eV"}, {"temperature": "1500 K"}]
    found = scan_sodium(DENSITIES, hugoniot=SHOCK, stages=hot, functional={"kinetic": "tfvw"})
    cold = [{"temperature": "300 K", "electron_temperature": "ions"}, {"temperature": "300 K"}]
    plain = scan_sodium({"system.density": [SHOCK["density"]]}, "plain", stages=cold, functional={"kinetic": "tfvw"})
    assert found["cold_row"]["temperature_K"] == 300
    for name in ("pressure_GPa", "energy_eV_per_atom"):
        assert found["starts"][0][name] == pytest.approx(plain["rows"][0][name], abs=1e-6)


@pytest.mark.parametrize(
    "stage", [{"ensemble": "nve"}, {"ensemble": "npt", "pressure": "9 GPa"}, {"ensemble": "nph", "pressure": "9 GPa"}]
)
def test_the_run_before_the_shock_keeps_its_density_and_has_a_thermostat(stage):
    given = sodium_scan(
        {"dynamics.temperature": [900, 1200]},
        system={"crystal": "bcc", "element": "Na", "lattice_constant": 4.0},
        functional={"kinetic": "tfvw", "temperature": "1 eV"},
        stages=[{}, stage],
        hugoniot=SHOCK,
    )
    cold = plan_scan(given, Path()).runs[-1].settings
    assert [own.ensemble for own in cold.schedule] == ["csvr", "csvr"] and cold.system.lattice_constant is None
    assert [heat / KELVIN for heat in cold.electron_temperatures] == pytest.approx(
        [300] * len(cold.electron_temperatures)
    )


def test_the_run_before_the_shock_has_the_kernel_that_a_barostat_gives_the_states():
    stage = {"ensemble": "npt", "pressure": "9 GPa", "cell": "z"}
    given = sodium_scan({"dynamics.temperature": [900]}, functional={"kinetic": "xwm"}, stages=[stage], hugoniot=SHOCK)
    assert plan_scan(given, Path()).runs[-1].settings.functional.kernel == "smooth"


def test_each_variant_may_be_given_its_own_start():
    lists = {"system.repeat": [1, [2, 1, 1]], "system.density": ["1.05 g/cm3"]}
    shock = {"density": ["0.9 g/cm3", "0.96 g/cm3"], "energy": ["-6 eV", "auto"]}
    found = scan_sodium(lists, hugoniot=shock)
    assert [start["density_g_cm3"] for start in found["starts"]] == pytest.approx([0.9, 0.96])
    assert [start["source"] for start in found["starts"]] == ["hugoniot.energy", "a run"]
    assert ["only one state" in entry["reason"] for entry in found["hugoniot_missing"]] == [True, True]
    assert "only one state" in as_text(found) and "only one state" in Path(found["report"]).read_text()
    with pytest.raises(parmaze.InputError, match="3 values; give one, or one for each of these 2 variants"):
        scan_sodium(lists, hugoniot=SHOCK | {"energy": ["-6 eV"] * 3})


def test_a_single_start_is_read_as_a_single_value():
    Path("in.toml").write_text(Path("in.toml").read_text() + '[hugoniot]\ndensity = "960 kg/m3"\n')
    assert parmaze.read_input("in.toml")["hugoniot"] == {"density": "960 kg/m3"}


@pytest.mark.slow
def test_the_velocities_of_a_file_do_not_heat_the_run_before_the_shock():
    parmaze.run({key: value for key, value in sodium_scan({}, "hot", system=SODIUM | {"repeat": 2}).items() if value})
    found = scan_sodium(DENSITIES, hugoniot=SHOCK, system={"structure": "hot/final.xyz"})
    first = csv_rows(Path("out") / found["starts"][0]["folder"] / "thermo.csv")[0]
    assert float(first["temperature_K"]) == pytest.approx(300)


@pytest.mark.slow
def test_a_plasmas_start_has_its_own_functional_and_shells():
    """The three zeros of energy lie hundreds of eV apart, and the compressions are all near FPEOS's 4.3."""
    densities = {"system.density": ["12 g/cm3", "20 g/cm3"]}
    given = plasma(
        {"C": 1}, {"functional.shell_correction": [False, True]} | densities, {"density": "3.5 g/cm3"}, "100 eV"
    )
    found = parmaze.scan(given)
    given |= {"functional": {"kinetic": "tfvw", "vw_weight": 0.2, "shell_correction": False}, "scan": densities}
    other = parmaze.scan(given | {"output": {"directory": "other"}})
    without, with_shells, with_gradients = (own["energy_eV_per_atom"] for own in found["starts"] + other["starts"])
    assert with_shells == pytest.approx(-1030, abs=3) and without < with_gradients - 300
    assert found["hugoniot"][0]["compression"] == pytest.approx(4.17, abs=0.03)
    assert [point["compression"] for point in found["hugoniot"] + other["hugoniot"]] == pytest.approx(
        [4.3] * 3, abs=0.2
    )


@pytest.mark.slow
def test_a_plasmas_start_has_the_gradient_term_that_a_gga_gives_its_states():
    lists = {"system.density": ["12 g/cm3"], "functional.xc": ["lda", "pbe"]}
    lda, pbe = parmaze.scan(plasma("C", lists, {"density": "3.5 g/cm3"}, "300 eV"))["starts"]
    assert pbe["energy_eV_per_atom"] == pytest.approx(lda["energy_eV_per_atom"], abs=2)


@pytest.mark.slow
def test_molecular_hydrogen_asks_for_its_energy():
    """With the molecular liquid's energy, the compression is near the 4.31 of FPEOS."""
    given = plasma({"H": 1}, {"system.density": ["0.3 g/cm3", "0.42 g/cm3"]}, {"density": "0.0855 g/cm3"}, "62500 K")
    given["dynamics"]["steps"] = 100
    found = parmaze.scan(given)
    assert not found["hugoniot"] and "hugoniot.energy" in found["hugoniot_missing"][0]["reason"]
    assert any("hugoniot.energy" in warning for warning in found["warnings"])
    given["hugoniot"]["energy"] = "-15.886 eV"
    assert parmaze.scan(given, resume=True)["hugoniot"][0]["compression"] == pytest.approx(4.31, rel=0.04)


@pytest.mark.slow
def test_a_run_of_hydrogen_has_no_molecules_either(cli):
    cli("init", "hydrogen", "--output", "hydrogen.toml")
    given = parmaze.read_input("hydrogen.toml")
    given["system"]["repeat"], given["dynamics"] = 1, {"temperature": "62500 K", "timestep": "0.05 fs", "steps": 4}
    lists = {"system.density": ["0.2 g/cm3", "0.5 g/cm3"]}
    found = parmaze.scan(given | {"scan": lists, "hugoniot": {"density": "0.0855 g/cm3"}})
    assert found["starts"][0]["source"] == "a run" and not found["hugoniot"]
    assert "hugoniot.energy" in found["hugoniot_missing"][0]["reason"]


@pytest.mark.slow
def test_a_foam_has_a_start():
    """A strong shock compresses it fourfold, like an ideal gas."""
    lists = {"system.density": ["0.17 g/cm3", "0.25 g/cm3"]}
    (point,) = parmaze.scan(plasma({"C": 1, "H": 1}, lists, {"density": "0.05 g/cm3"}, "5 keV"))["hugoniot"]
    assert point["compression"] == pytest.approx(4.05, abs=0.05)

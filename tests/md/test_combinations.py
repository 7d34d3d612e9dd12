"""Every way to drive matter, with every ensemble and with each other: it conserves, or it is refused before the run."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from support.launch import assert_same_run, kill, parmaze, start, thermo, wait_until

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.io.table import read_table

BASE = """\
[system]
crystal = "bcc"
composition = "Na3Mg"
lattice_constant = 4.1
repeat = [1, 1, 4]
[pseudopotentials]
Na = "topp-hopfield"
Mg = "{Mg}"
[functional]
kinetic = "tfvw"
{numerics}
[groups]
low = {{ z = [0.0, 0.5] }}
magnesium = {{ element = "Mg" }}
[dynamics]
temperature = 400
pressure = "1 GPa"
[output]
profile = {{ bin = 2, every = 3 }}
trajectory_every = 2
checkpoint_every = 4
[[stages]]
ensemble = "csvr"
steps = 2
[[stages]]
steps = {steps}
"""
GIVEN = "[grid]\nshape = [10, 10, 36]\n[solver]\ntolerance = 1e-9"
OF_ENSEMBLE = {
    "msst": ['cell = "z"', 'shock_speed = "6 km/s"', "barostat_time = 200"],
    "langevin": ['friction = "10/ps"'],
}
OF_ENSEMBLE |= {name: ['cell = "xy"', "barostat_time = 200"] for name in ("nph", "npt")}
DRIVES = {
    "kick": 'kick = { magnesium = [0, 0, "2 km/s"] }',
    "group": 'thermostat_group = "low"',
    "strain": 'strain_rate = { z = "-2e12 1/s" }',
    "shear": 'strain_rate = { xz = "5e12 1/s" }',
    "coupling": 'electron_coupling = "1e18 W/m3/K"\nabsorbed_energy = "0.1 eV"',
    "instant": 'electron_coupling = "instant"',
    "piston": 'forces = [{ kind = "wall", axis = "z", position = -0.1, velocity = "2 km/s" }]',
    "spring": 'forces = [{ kind = "spring", group = "low", stiffness = 2, velocity = ["1 km/s", 0, 0] }]',
    "constant": 'forces = [{ kind = "constant", group = "magnesium", force = [0, 0, 0.5] }]',
    "substeps": "substeps = 2",
    "fixed": "fixed = { z = [0.7, 0.9] }",
}
# The pairs that have no meaning, and the words by which the refusal names the cause.
REFUSED = {
    **{("msst", drive): "uniform piece of matter" for drive in ("kick", "strain", "shear", "fixed")},
    ("msst", "piston"): "stays still along z",
    ("msst", "constant"): "stays still along z",
    ("strain", "piston"): "stays still along z",
    ("strain", "constant"): "stays still along z",
}
PAIRS = [pair for pair in combinations(DRIVES, 2) if len({DRIVES[name].split()[0] for name in pair}) == 2]
EVERYTHING = {
    "piston": ("langevin", "kick", "group", "shear", "coupling", "piston", "substeps"),
    "strain": ("npt", "strain", "instant", "spring", "group", "fixed"),
    "shock": ("msst", "instant", "spring", "substeps"),
}


@pytest.fixture
def write(tmp_path, monkeypatch, potentials):
    monkeypatch.chdir(tmp_path)

    def write(ensemble, *drives, numerics=GIVEN, steps=12):
        keys = [f'ensemble = "{ensemble}"', *OF_ENSEMBLE.get(ensemble, ()), *map(DRIVES.get, drives)]
        Path("in.toml").write_text(BASE.format(**potentials, numerics=numerics, steps=steps) + "\n".join(keys))

    return write


def check(cli, names, bound=2e-3):
    if refusal := next((REFUSED[pair] for pair in combinations(names, 2) if pair in REFUSED), None):
        assert refusal in cli.refuses("run", "in.toml")
        assert not Path("out").exists()
        return
    summary, table = cli.json("run", "in.toml"), thermo()
    assert np.ptp(table["conserved_eV"]) < bound and not summary["redone_steps"]
    assert all(np.isfinite(column).all() for column in table.values())
    assert np.ptp(table["potential_eV"] + table["kinetic_eV"]) > 5 * np.ptp(table["conserved_eV"])
    assert len(cli.json("analyze", "out")["stages"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_each_drive_in_each_ensemble(write, cli, ensemble, drive):
    write(ensemble, drive)
    check(cli, (ensemble, drive))


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_each_two_drives(write, cli, pair):
    write("csvr", *pair)
    check(cli, pair)


@pytest.mark.parametrize("name", EVERYTHING)
def test_many_drives_at_once_and_a_resume(write, cli, name):
    write(*EVERYTHING[name])
    check(cli, ())
    Path("out").rename("unbroken")
    cli("run", "in.toml")
    Path("out/checkpoint.h5").unlink()
    assert cli.json("run", "in.toml", "--resume")["first_step"] == 12
    assert_same_everything("out", "unbroken")


@pytest.mark.slow
@pytest.mark.parametrize("level", ["fast", "normal", "tight"])
@pytest.mark.parametrize("name", EVERYTHING)
def test_many_drives_at_each_level(write, cli, name, level):
    write(*(drive for drive in EVERYTHING[name] if drive != "substeps"), numerics=f'[accuracy]\nlevel = "{level}"')
    check(cli, (), bound=0.02)


def assert_same_everything(folder, unbroken):
    assert_same_run(folder, unbroken, 1e-5)
    for file in ("thermo.csv", "profiles.csv"):
        found, wanted = (read_table(Path(own, file)) for own in (folder, unbroken))
        for name in wanted.keys() - {"seconds", "ffts", "residual", "iterations", "inner_iterations"}:
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(2, 3), (4, 1)])
@pytest.mark.parametrize("name", EVERYTHING)
def test_a_driven_run_is_the_same_on_any_ranks_and_after_a_kill(write, cli, name, before, after):
    """With particle-mesh sums, so that no rank has all atoms, and with pencils on three and four ranks."""
    write(*EVERYTHING[name], steps=30)
    mesh, table = "grid.structure_factor=mesh", Path("out/thermo.csv")
    cli("run", "in.toml", mesh, "output.directory=unbroken")

    def words(ranks):
        return (
            "run",
            "in.toml",
            "--resume",
            f"--set={mesh}",
            f"--set=grid.decomposition={'pencil' if ranks > 2 else 'slab'}",
        )

    process = start(before, "-m", "parmaze", *words(before))
    wait_until(process, lambda: table.exists() and table.read_text().count("\n") > 11)
    kill(process)
    assert 8 <= thermo()["step"][-1] < 32
    parmaze(after, *words(after))
    assert_same_everything("out", "unbroken")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["stages.2.ensemble=msst", "stages.2.shock_speed=9 km/s"], "needs the axis of the shock"),
        (["stages.2.ensemble=msst", "stages.2.cell=z"], "needs stages.2.shock_speed"),
        (["stages.2.ensemble=msst", "stages.2.shock_speed=9"], 'needs a unit, as in "9 km/s"'),
        (
            ["stages.2.ensemble=msst", "stages.2.cell=z", "stages.2.shock_speed=9 km/s", "system.vacuum=9"],
            "fills its cell",
        ),
        (["stages.2.ensemble=npt", "stages.2.cell=yz", 'stages.2.strain_rate={z="1/ps"}'], "both move z"),
        (["stages.2.ensemble=nph", 'stages.2.strain_rate={x="1/ps",y="1/ps",z="1/ps"}'], "leaves none to the barostat"),
        (["stages.2.ensemble=npt", 'stages.2.kick={low=[0,0,"1 km/s"]}'], "take the flow for pressure"),
        (['stages.2.strain_rate={z="1000/ps"}'], "would reach a true strain of"),
        (['stages.2.strain_rate={w="1/ps"}'], "has no key w"),
        (['stages.2.kick={lwo=[0,0,"1 km/s"]}'], "use one of low, magnesium"),
        (['stages.2.kick={low="1 km/s"}'], "[x, y, z]"),
        (["stages.2.electron_coupling=instant", "stages.2.electron_temperature=[300,900]"], "cannot be a ramp"),
        (["stages.2.absorbed_energy=1 eV", "functional.kinetic=wgc"], "wgc"),
        (["stages.2.electron_coupling=instant", "dynamics.temperature=0"], "they have none"),
        (["stages.2.electron_coupling=instant", "pseudopotentials.Na=average-atom"], '"average-atom"'),
        (["groups.low={z=[0.01,0.02]}"], "groups.low has no atom"),
        (["groups.low={indices=[0,8]}"], "count from 0 to 7"),
        (["groups.all={indices=0}"], "always stands for every atom"),
        (["groups.one={indices=0}", "stages.1.thermostat_group=one"], "has one atom"),
        (['stages.2.forces=[{kind="wall", axis="z", positon=1}]'], "did you mean 'position'"),
        (["output.profile={bin=0}"], "bin"),
    ],
)
def test_what_has_no_meaning_is_refused_by_its_cause(write, cli, changes, cause):
    write("nve")
    assert cause in cli.refuses("run", "in.toml", *changes)
    assert not Path("out").exists()


def test_a_resume_refuses_another_group_or_pulse(write, cli):
    write("nve", "coupling")
    cli("run", "in.toml")
    assert "groups.low is not what it was" in cli("run", "in.toml", "--resume", "groups.low.z=[0.0,0.3]", status=2)
    assert "stages.2.steps was 12" in cli("run", "in.toml", "--resume", "stages.2.steps=20", status=2)

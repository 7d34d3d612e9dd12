"""Every key with every ensemble, solver and command: it changes the result, or the user is told."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support.launch import thermo
from support.systems import sodium as crystal

import parmaze
from parmaze.cli.arguments import TEMPLATES
from parmaze.input.schema import SECTIONS, Dynamics
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.solvers.catalogue import SOLVERS

# Unlike both the defaults and the input's.
VALUES = {
    "dynamics": {
        "ensemble": "csvr",
        "timestep": 3,
        "substeps": 2,
        "duration": 7,
        "steps": 3,
        "temperature": 700,
        "electron_temperature": "1 eV",
        "friction": "1e-3 au",
        "seed": 5,
        "thermostat_time": 30,
        "pressure": "2 GPa",
        "barostat_time": 300,
        "cell": "z",
        "fixed": "{x=[0.0,0.4]}",
        "forces": '[{kind="spring",stiffness=1}]',
        "kick": '{all=["1 km/s",0,0]}',
        "thermostat_group": "half",
        "strain_rate": '{x="1e12 1/s"}',
        "shock_speed": "9 km/s",
        "electron_coupling": "1e18 W/m3/K",
        "absorbed_energy": "0.1 eV",
    },
    "relax": {"cell": "isotropic", "pressure": "1 GPa", "fmax": 0.02, "steps": 1, "optimizer": "fire"},
    "output": {
        "directory": "elsewhere",
        "trajectory_every": 1,
        "checkpoint_every": 0,
        "pressure": "true",
        "stress": "true",
        "iterations": "true",
        "density": "cube",
        "profile": "{bin=1}",
    },
    "job": {"wall_time": "1e-6 s", "memory": "1 MB"},
}
BARE = """
[system]
structure = "../na.xyz"
[pseudopotentials]
Na = "topp-hopfield"
[grid]
shape = [15, 8, 9]
[dynamics]
steps = 2
temperature = 400
"""
GROUPS = "[groups]\nhalf = { x = [0.0, 0.5] }\n"
REFUSED = {"msst": ("fixed", "kick", "strain_rate"), "npt": ("kick",), "nph": ("kick",)}
TIMED = ("seconds", "ffts", "iterations", "inner_iterations", "residual")


def test_the_table_has_every_key():
    for name, values in VALUES.items():
        assert set(values) == {f.name for f in fields(SECTIONS[name])}


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_a_stages_own_key_acts_or_gets_a_warning(sodium, cli, ensemble):
    own = {"temperature": 500, "pressure": '"1 GPa"', "friction": '"1e-4 au"', "shock_speed": '"5 km/s"\ncell = "y"'}
    needed = "".join(f"{key} = {own[key]}\n" for key in ENSEMBLES[ensemble].needs)
    stages = f'[[stages]]\nsteps = 1\n[[stages]]\nensemble = "{ensemble}"\nsteps = 2\n{needed}'
    Path("in.toml").write_text(Path("in.toml").read_text() + GROUPS + stages)

    def run(*change):
        warnings = cli.json("run", "in.toml", "--overwrite", "grid.cutoff=4 Ha", *change)["warnings"]
        return thermo()["kinetic_eV"][-1], [text for text in warnings if "not applied" in text]

    plain, warnings = run()
    assert warnings == []
    for key in (f.name for f in fields(Dynamics) if f.name != "ensemble"):
        change = f"stages.2.{key}={VALUES['dynamics'][key]}"
        if key in REFUSED.get(ensemble, ()):
            assert key in cli.refuses("run", "in.toml", "--overwrite", change)
            continue
        kinetic, warnings = run(change)
        acts = abs(kinetic / plain - 1) > 1e-12
        if (ensemble, key) == ("nph", "temperature"):  # It sets the cell's mass, and is no target.
            acts = False
        assert [text.split()[0] for text in warnings] == ([] if acts else [f"stages.2.{key}"]), key


def outcome(cli, monkeypatch, folder, command, *change):
    """What a command leaves, less what differs between two equal runs, and all that it says."""
    folder.mkdir()
    monkeypatch.chdir(folder)
    Path("in.toml").write_text(BARE + GROUPS)
    status = cli.status(command, "in.toml", *change)
    files = {str(path): path.stat().st_size * (path.suffix == ".h5md") for path in Path().rglob("*.*")}
    if command == "energy":
        numbers = [line for line in cli.out.splitlines() if line.startswith("energy")]
    else:
        table = next(Path().rglob("thermo.csv" if command == "run" else "relax.csv"), None)
        table = {} if table is None else np.genfromtxt(table, delimiter=",", names=True, ndmin=1)
        numbers = (
            [table[name].round(11).tolist() for name in table.dtype.names if name not in TIMED] if len(table) else []
        )
    unused = [line for line in cli.out.splitlines() if line.startswith("  unused")]
    return (status, files, numbers), cli.err + "".join(unused)


@pytest.mark.parametrize("command", ["run", "energy", "relax"])
@pytest.mark.slow
def test_each_key_acts_on_a_command_or_is_named(tmp_path, monkeypatch, cli, command):
    crystal().write(tmp_path / "na.xyz")
    plain, _ = outcome(cli, monkeypatch, tmp_path / "plain", command)
    for name, values in VALUES.items():
        for key, value in values.items():
            result, said = outcome(cli, monkeypatch, tmp_path / f"{name}-{key}", command, f"{name}.{key}={value}")
            if (command, key) == ("energy", "directory"):  # With no density there is nothing to write.
                continue
            assert (result != plain) != (f"{name}.{key}" in said and result[0] == 0), f"{name}.{key}: {said}"


@pytest.mark.parametrize("method", SOLVERS)
def test_a_solvers_key_acts_or_gets_a_warning(sodium, cli, method):
    def run(*change):
        given = f"solver.method={method}", "solver.tolerance=1e-6", "dynamics.steps=8", "grid.shape=[9,5,5]"
        warnings = cli.json("run", "in.toml", "--overwrite", *given, *change)["warnings"]
        return thermo()["residual"], "".join(warnings)

    plain, _ = run()
    for change in ("solver.omega=0.15", "solver.diagonal=analytic", "solver.history=2"):
        residuals, said = run(change)
        assert np.allclose(residuals, plain, rtol=1e-3, atol=1e-13) == (f"{change.split('=')[0]} is not" in said), (
            change
        )


@pytest.mark.parametrize(
    ("command", "changes", "named"),
    [
        ("check", ["dynamics.friction=1e-4 au"], "dynamics.friction"),
        ("check", ["dynamics.temperature=[100,200]"], "dynamics.temperature is a ramp"),
        ("check", ["relax.pressure=1 GPa"], "relax.pressure"),
        ("check", ["job.wall_time=1 h", "output.checkpoint_every=0"], "job.wall_time"),
        ("check", ["solver.method=xl-bomd", "solver.predictor=auto"], "solver.predictor"),
        ("check", ["--ranks", 4, "grid.decomposition=pencil", "grid.exchange=streamed"], "grid.exchange"),
        ("check", ["system.structure=moving.xyz"], "dynamics.temperature"),
        ("energy", ["system.structure=moving.xyz", "system.species=Na"], "system.species"),
        ("energy", ["system.structure=moving.xyz", "system.units=real"], "system.units"),
        ("relax", ["dynamics.pressure=1 GPa"], "set relax.pressure"),
    ],
)
def test_other_keys_that_cannot_act(sodium, cli, command, changes, named):
    atoms = crystal()
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.01, (4, 3)))
    atoms.write("moving.xyz")
    (warning,) = cli.json(command, "in.toml", "grid.cutoff=auto", "system.repeat=1", *changes)["warnings"]
    assert named in warning


@pytest.mark.parametrize("name", sorted(path.stem for path in TEMPLATES.glob("*.toml")))
@pytest.mark.slow
def test_a_template_names_no_idle_key(name, cli, tmp_path):
    assert "not applied" not in cli("check", TEMPLATES / f"{name}.toml", f"output.directory={tmp_path}")


def test_inherited_keys_and_a_resolved_input_pass(sodium, cli):
    stages = '[[stages]]\nensemble = "npt"\nsteps = 1\n[[stages]]\nensemble = "csvr"\nsteps = 1\n'
    Path("in.toml").write_text(Path("in.toml").read_text() + stages)
    summary = cli.json("run", "in.toml", "dynamics.pressure=1 bar", "dynamics.barostat_time=500")
    assert "not applied" not in cli.err
    with pytest.warns(RuntimeWarning) as caught:
        assert parmaze.run(summary["input"], overwrite=True)["unused_keys"] == []
    assert not [warning for warning in caught if "not applied" in str(warning.message)]


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "warned"), [("", True), ('ensemble = "csvr"', False)])
def test_a_plasma_is_told_when_a_stage_without_a_temperature_takes_its_thermostat(sodium, cli, keys, warned):
    Path("in.toml").write_text(
        '[system]\ncomposition = "C"\natoms = 4\ndensity = "3 g/cm3"\n[pseudopotentials]\nC = "average-atom"\n'
        f'[[stages]]\ntemperature = "50 eV"\n{keys}\n[[stages]]\nensemble = "nve"\n'
    )
    assert ("no stage has a thermostat" in cli("check", "in.toml")) == warned

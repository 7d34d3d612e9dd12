"""How a scan pools and names its states, in its table, its plots and its report."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from support.scans import DENSITIES, SHOCK, csv_rows, scan_sodium

from parmaze.cli.scan import as_text
from parmaze.scans import plots
from parmaze.scans.labels import each_once
from parmaze.scans.table import write_csv

pytestmark = pytest.mark.usefixtures("sodium")
NVE = {"ensemble": "nve", "temperature": "900 K", "timestep": "2 fs", "steps": 4}


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by the stems of their files."""
    saved, save = {}, plots.save_figure
    monkeypatch.setattr(plots, "save_figure", lambda figure, path: save(saved.setdefault(path.stem, figure), path))
    return saved


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_electrons_temperature_makes_variants(figures):
    lists = {"dynamics.electron_temperature": ["1000 K", "2000 K"]} | DENSITIES
    found = scan_sodium(lists, functional={"kinetic": "tfvw"}, hugoniot=SHOCK)
    assert [point["values"]["dynamics.electron_temperature"] for point in found["hugoniot"]] == ["1000 K", "2000 K"]
    assert as_text(found).count("2000 K") == 4  # Two states, the start and the point.
    for name in ("isotherms", "hugoniot"):
        assert {"electron_temperature 1000 K", "electron_temperature 2000 K"} <= set(texts(figures[name]))
        assert len(figures[name].axes[0].containers) == 2


def test_states_on_no_curve_are_drawn_one_by_one(figures):
    found = scan_sodium({"dynamics.timestep": ["1 fs", "2 fs"]})
    assert {"timestep 1 fs", "timestep 2 fs"} <= set(texts(figures["others"]))
    drawn = figures["others"].axes[0].lines[0].get_xdata()
    assert list(drawn) == [row["pressure_GPa"] for row in found["rows"]]


def test_a_report_has_electronvolts_if_the_input_has(figures):
    page = Path(scan_sodium({"dynamics.temperature": ["0.05 eV", "0.1 eV"]})["report"]).read_text()
    assert "<th>temperature_eV</th>" in page and "<td>0.05</td>" in page and "temperature_K" not in page
    assert "temperature (eV)" in texts(figures["isochores"])
    assert page.count("too short for error bars") == 1


@pytest.mark.slow
def test_a_legend_of_many_long_names_hides_nothing(figures, tmp_path):
    rows = [
        {"temperature_K": 1000.0 * heat, "density_g_cm3": density, "pressure_GPa": density * heat + variant}
        | {"energy_eV_per_atom": heat, "target_pressure_GPa": None}
        | {key: {"system.structure": f"{'a/long/$path$/' * 10}{variant}.xyz"} for key in ("variant", "labels")}
        for variant in range(4)
        for heat in range(1, 15)
        for density in (1.0, 2.0)
    ]
    next(plots.draw_figures(tmp_path, rows, [], "temperature_K"))
    figure = figures["isotherms"]
    legend = figure.legends[0].get_window_extent()
    assert figure.bbox.contains(*legend.min) and figure.bbox.contains(*legend.max)
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert len(figure.legends[0].get_texts()) == 4 and figure.axes[-1].get_ylabel() == "temperature (K)"


def test_a_note_is_said_once_with_its_states_and_the_range_of_its_numbers():
    rows = [
        {"values": {"system.density": density, "dynamics.temperature": heat}, "labels": {}}
        | {"notes": ["Too short."] + [f"CH2 is off by {density}.5%."] * (heat == "9 eV")}
        for density in "123"
        for heat in ("9 eV", "90 eV")
    ]
    assert each_once(rows, "notes") == [
        ("Too short.", "all states"),
        ("CH2 is off by [1.5 to 3.5]%.", "temperature 9 eV"),
    ]


def test_seeds_that_change_nothing_are_not_pooled():
    """The file has the velocities, and there is no thermostat."""
    first = scan_sodium({"dynamics.seed": [1, 2]}, "drawn", dynamics=NVE)["rows"][0]
    assert first["seeds"] == 2
    system = {"structure": f"drawn/{first['folders'][0]}/final.xyz"}
    (row,) = scan_sodium({"dynamics.seed": [1, 2]}, system=system, dynamics=NVE)["rows"]
    assert row["seeds"] == 1 and "2 seeds gave only 1 different trajectory" in csv_rows()[0]["warnings"]


def test_a_rounded_composition_is_named_by_its_atoms(potentials):
    found = scan_sodium(
        {"system.composition": ["NaAl", "Na2Al"]},
        system={"composition": "NaAl", "atoms": 4, "density": "1.5 g/cm3"},
        pseudopotentials={name: potentials[name] for name in ("Na", "Al")},
        functional={"kinetic": "tfvw"},
        grid={"shape": 12},
    )
    exact, rounded = csv_rows()
    assert (exact["formula"], rounded["formula"]) == ("Al2Na2", "AlNa3")
    assert "asks for AlNa2" in rounded["warnings"] and "asks for" not in exact["warnings"]
    assert "AlNa3 (rounded from AlNa2)" in as_text(found)


def test_numbers_stay_numbers_and_text_stays_text(tmp_path):
    given = ["-1.5", "-1e-05", "-1+2", "=1+1", "a\r=1+1", "\r=1+1", 'a,"b"\n']
    write_csv(tmp_path / "scan.csv", [{"pressure": -2.5, "values": {"key": text}} for text in given])
    rows = csv_rows(tmp_path / "scan.csv")
    assert [row["key"] for row in rows] == ["-1.5", "-1e-05", "'-1+2", "'=1+1", "a\r=1+1", "'\r=1+1", 'a,"b"\n']
    assert {row["pressure"] for row in rows} == {"-2.5"}


def test_numpy_reads_a_table_whose_warnings_have_commas(tmp_path):
    warned = {"pressure": -2.5, "values": {"steps": 4}, "warnings": ["one, and more", "two"]}
    write_csv(tmp_path / "scan.csv", [warned, warned | {"pressure": 1.0, "warnings": []}], last=["warnings"])
    assert list(np.genfromtxt(tmp_path / "scan.csv", delimiter=",", names=True)["pressure"]) == [-2.5, 1.0]
    assert csv_rows(tmp_path / "scan.csv")[0]["warnings"] == "#1 one, and more #2 two"

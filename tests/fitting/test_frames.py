"""Which frames are fitted, and which are held back."""

import numpy as np
import pytest
from ase import Atoms

from parmaze.fitting.frames import shortage, split, useful
from parmaze.io.reference_frames import ReferenceFrame


def frames_of(formulas, seed=0):
    random = np.random.default_rng(seed)
    return [
        ReferenceFrame(number, atoms := Atoms(formula, cell=[9, 9, 9]), random.normal(size=(len(atoms), 3)), None, None)
        for number, formula in enumerate(formulas, 1)
    ]


def numbers(frames):
    return [frame.number for frame in frames]


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 8, 10, 25, 1000])
def test_about_a_quarter_is_held_back_and_never_the_frame_with_the_strongest_forces(count):
    frames = useful(frames_of(["Al16"] * count, count), ["Al"])
    fitted, held_back = split(frames)
    assert sorted(numbers(fitted + held_back)) == numbers(frames)
    assert len(frames) == min(count, 40)
    assert abs(len(held_back) - len(frames) / 4) <= 0.5
    assert max(frames, key=lambda frame: frame.forces.var() + frame.forces.mean() ** 2).number in numbers(fitted)


def test_a_rare_element_is_fitted_and_frames_without_a_fitted_element_are_not():
    frames = frames_of(["Al16"] * 300 + ["Al15Ga"] + ["Mg16"] * 50 + ["Al8Mg8"] * 300)
    fitted, held_back = split(useful(frames, ["Al", "Ga"]))
    assert 301 in numbers(fitted)
    assert not set(range(302, 352)) & set(numbers(fitted + held_back))
    assert (shortage(fitted, held_back, "Al"), "on 1 of its atoms" in shortage(fitted, held_back, "Ga")) == (None, True)


def test_steps_that_follow_each_other_count_as_one_frame():
    first, *others = frames_of(["Al64"] * 10)
    steps = [first, *(frame._replace(forces=first.forces + 0.1 * frame.forces) for frame in others)]
    assert numbers(useful(steps, ["Al"])) == [1]
    assert "too few frames" in shortage(*split(useful(steps, ["Al"])), "Al")
    assert shortage(*split(useful([first, *others], ["Al"])), "Al") is None

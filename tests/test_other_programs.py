"""The tests skip on a program that does not work, and still fail on a bad file of ours."""

import os
import shutil

import pytest
from ase.build import bulk
from support import espresso
from support.launch import finish, start
from support.programs import TRIALS, why_unusable
from support.systems import ROOT


def install_crashing(program, folder, monkeypatch):
    (folder / program).write_text("#!/bin/sh\necho '*** buffer overflow detected ***' >&2\nexit 134\n")
    (folder / program).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize("program", TRIALS)
def test_a_program_that_crashes_or_is_missing_is_named(program, tmp_path, monkeypatch):
    install_crashing(program, tmp_path, monkeypatch)
    assert f"{program} ended with status 134" in why_unusable.__wrapped__(program)
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert why_unusable.__wrapped__(program) == f"{program} is not installed"


@pytest.mark.slow
@espresso.needed
def test_a_bad_file_of_ours_is_still_a_failure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(espresso, "upf_text", lambda *_, **__: "<UPF version=")
    with pytest.raises(AssertionError, match=r"pw\.x ended with status"):
        espresso.run_pw(bulk("Al"))


@pytest.mark.slow
def test_the_mark_skips_on_a_program_that_crashes(tmp_path, monkeypatch):
    install_crashing("pw.x", tmp_path, monkeypatch)
    out, _ = finish(start(0, "-m", "pytest", __file__, "-k", "a_bad_file_of_ours", cwd=ROOT))
    assert "pw.x is installed, but fails" in out
    assert "1 skipped" in out

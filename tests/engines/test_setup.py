"""What `frim setup` asks of the installers. They are mocked, so nothing is installed."""

import logging
import shutil
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import frim_bridge as fb
from frim_bridge.engines import cmdstan_build, conda, install, packages, r
from tests.support import hollow_cmdstan

ROOT = Path(__file__).parents[2]


@pytest.fixture
def commands(monkeypatch):
    found = []
    monkeypatch.setattr(packages, "run", lambda command, *_: found.append([w for w in command[1:] if w[0] != "-"]))
    monkeypatch.setattr(r, "forget_trials", lambda: None)
    return found


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ((4, 2, 2), [["pip", "uninstall", "rpy2", *packages.RPY2_PARTS], ["pip", "install", "rpy2==3.5.17"]]),
        ((4, 5, 0), [["pip", "install", "rpy2>=3.6"]]),
    ],
)
def test_rpy2_is_made_to_match_r(commands, monkeypatch, version, expected):
    monkeypatch.setattr(r, "r_version", lambda: version)
    monkeypatch.setattr(packages, "_is_installed", lambda name: True)
    monkeypatch.setattr(packages.util, "find_spec", lambda name: True)
    packages.install_rpy2(print)
    assert commands == expected


def test_without_pip_uv_is_used(commands, monkeypatch):
    monkeypatch.setattr(packages.util, "find_spec", lambda name: None)
    monkeypatch.setattr(shutil, "which", lambda name: "uv")
    packages.install("stanli", print)
    assert commands == [["pip", "install", packages.sys.executable, "stanli"]]
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(fb.EngineError, match=r"neither pip nor uv.*install stanli"):
        packages.install("stanli", print)


def test_a_failed_build_says_why_and_is_passed_over(tmp_path, monkeypatch, capsys, fresh_trials):
    cmdstanpy = pytest.importorskip("cmdstanpy")

    def failing(**_):
        hollow_cmdstan(tmp_path)
        logging.getLogger("cmdstanpy").warning("no C++ compiler")
        return False

    monkeypatch.setattr(cmdstanpy, "install_cmdstan", failing)
    monkeypatch.setattr(install, "_require_online", lambda *_: None)
    monkeypatch.setattr(cmdstan_build.CmdStan, "missing_tool", lambda self: None)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(fb.EngineError, match="did not finish"):
        install.install_cmdstan(print)
    assert "no C++ compiler" in capsys.readouterr().err
    (tmp_path / "bin/diagnose").touch()
    assert cmdstan_build.obstacle() is None


def test_rtools_is_found_off_the_path(tmp_path, monkeypatch):
    (tmp_path / "usr/bin").mkdir(parents=True)
    for name in ("make", "g++"):
        (tmp_path / "usr/bin" / name).touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("MAKE", "CXX"):
        monkeypatch.delenv(name, raising=False)
    assert cmdstan_build.CmdStan(tmp_path).missing_tool() == "make"
    monkeypatch.setenv("RTOOLS44_HOME", str(tmp_path))
    assert cmdstan_build.CmdStan(tmp_path).missing_tool() is None


@pytest.fixture
def conda_tool(tmp_path, monkeypatch):
    """A script in place of a conda tool, which logs its arguments and fails once `broken` exists. No engine works."""
    script = f'echo "$@" >> {tmp_path}/log; {shutil.which("mkdir")} -p "$5/conda-meta"; [ ! -e {tmp_path}/broken ]'
    (tmp_path / "mamba").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "mamba").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("FRIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(install, "why_missing", lambda engine: "It is absent.")
    monkeypatch.setattr(install, "forget_trials", lambda: None)
    return lambda: [line.split() for line in (tmp_path / "log").read_text().splitlines()]


def test_a_conda_tool_makes_the_environment_and_then_adds_to_it(conda_tool):
    list(install.set_up(["lme4"], True, None, print))
    list(install.set_up(["refund"], True, None, print))
    first, second = conda_tool()
    assert (first[0], second[0]) == ("create", "install") and conda.cached() == Path(first[4])
    assert {"r-lme4", "--override-channels", "conda-forge"} <= set(first) and "r-refund>=0.1_36" in second


def test_an_environment_that_was_cut_short_is_not_used_and_is_made_again(conda_tool, tmp_path):
    (tmp_path / "broken").touch()
    assert "--no-conda" in dict(install.set_up(["lme4"], True, None, print))["lme4"] and conda.cached() is None
    (tmp_path / "broken").unlink()
    list(install.set_up(["lme4"], True, None, print))
    assert [words[0] for words in conda_tool()] == ["create", "create"] and conda.cached()


def test_without_a_conda_tool_the_packages_come_from_cran(conda_tool, tmp_path, monkeypatch):
    (tmp_path / "mamba").unlink()
    asked = []
    monkeypatch.setattr(install, "install_r_package", lambda package, *_: asked.append(package))
    list(install.set_up(["lme4", "refund"], True, None, print))
    assert asked == ["lme4", "refund"] and not (tmp_path / "cache").exists()


def test_the_cache_has_the_pins_of_environment_yml():
    lines = (ROOT / "environment.yml").read_text().splitlines()
    listed = {line.split()[1] for line in lines if line.startswith("  - ")}
    assert {package for own in conda.PACKAGES.values() for package in own} - listed == {"numpy>=2"}


@pytest.mark.needs("refund")
def test_pip_has_no_reason_to_replace_the_rpy2_that_goes_with_refund():
    (extra,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["r"]
    assert r.trial("refund").versions["rpy2"] in Requirement(extra).specifier

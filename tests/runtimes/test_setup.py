"""What `frim setup` asks of the installers. They are mocked, so nothing is installed."""

import logging
import os
import shutil

import pytest

import frim_bridge as fb
from frim_bridge.runtimes import engines, install, packages, r, stan


@pytest.fixture
def commands(monkeypatch):
    found = []
    monkeypatch.setattr(packages, "run", lambda command, *_: found.append([w for w in command[1:] if w[0] != "-"]))
    monkeypatch.setattr(r, "forget_probes", lambda: None)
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


def test_a_failed_build_says_why_and_is_passed_over(tmp_path, monkeypatch, capsys):
    cmdstanpy = pytest.importorskip("cmdstanpy")

    def failing(**_):
        (tmp_path / "bin").mkdir()
        logging.getLogger("cmdstanpy").warning("no C++ compiler")
        return False

    monkeypatch.setattr(cmdstanpy, "install_cmdstan", failing)
    monkeypatch.setattr(install, "_require_online", lambda *_: None)
    monkeypatch.setattr(stan, "cmdstan_folder", lambda: tmp_path if (tmp_path / "bin").exists() else None)
    monkeypatch.setattr(stan, "needs_older_cmdstanpy", lambda: False)
    with pytest.raises(fb.EngineError, match="did not finish"):
        install.install_cmdstan(print)
    assert "no C++ compiler" in capsys.readouterr().err and engines.resolve_stage("scores", "auto") != "cmdstan"
    (tmp_path / "bin/diagnose").touch()
    assert stan.why_missing("cmdstan") is None


def test_rtools_is_found_off_the_path(tmp_path, monkeypatch):
    (tmp_path / "usr/bin").mkdir(parents=True)
    (tmp_path / "usr/bin/make").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("MAKE", raising=False)
    assert not stan._find_make()
    monkeypatch.setenv("RTOOLS44_HOME", str(tmp_path))
    assert stan._find_make() and str(tmp_path / "usr/bin") in os.environ["PATH"]

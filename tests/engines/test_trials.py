"""Real R and CmdStan in the surroundings of users: saved workspaces, noisy profiles, and broken installations."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.engines import r, r_process
from frim_bridge.engines import selection as engines
from tests.support import hollow_cmdstan, quick, small_table

LME4 = fb.Engines("lme4", "native", "native")


def rscript(code, folder):
    subprocess.run([r.find_rscript(), "--vanilla", "-e", code], cwd=folder, check=True, capture_output=True)


def install_broken(package, version, code, library):
    """Install an R package of this name that has only `code`, as a stand-in for a broken one."""
    source = library.with_name(package)
    (source / "R").mkdir(parents=True)
    library.mkdir(exist_ok=True)
    fields = {"Package": package, "Version": version} | dict.fromkeys(["Title", "Description", "License"], "None")
    (source / "DESCRIPTION").write_text("".join(f"{name}: {value}\n" for name, value in fields.items()))
    (source / "NAMESPACE").write_text('exportPattern("^[a-z]")\n')
    (source / "R/code.R").write_text(code)
    rscript(f'install.packages("{source}", "{library}", NULL, INSTALL_opts = "--no-test-load")', library)


@pytest.fixture
def library_first(tmp_path, monkeypatch):
    """Let the packages in tmp_path/library come first, by way of an .Rprofile, and have no other R to turn to."""

    def arrange(package):
        installation = r._choose(package)[0]
        (tmp_path / ".Rprofile").write_text(f'cat("Welcome\\n"); .libPaths("{tmp_path}/library")\n')
        monkeypatch.chdir(tmp_path)
        own = type("Own", (type(installation),), {"is_cached": False})
        monkeypatch.setattr(r.util, "find_spec", lambda name: True)
        engines.forget_trials()
        found = [own(installation.rscript, installation.python, installation.prefix)]
        monkeypatch.setattr(r, "_installations", r.cache(lambda: found))

    yield arrange
    engines.forget_trials()


@pytest.mark.needs("lme4")
def test_nothing_of_the_users_r_session_changes_a_result(tmp_path, monkeypatch, fresh_trials):
    clean = quick(small_table(), engine=LME4).local_estimates()
    rscript("tcrossprod <- function(x) 4 * base::tcrossprod(x); save.image()", tmp_path)
    (tmp_path / ".Rprofile").write_text(
        'cat("Welcome\\n"); options(OutDec = ","); writeLines <- sqrt <- function(...) 1\n'
        '.First <- function() print("Hello"); .Last <- function() cat("Goodbye\\n")\n'
    )
    monkeypatch.chdir(tmp_path)
    engines.forget_trials()
    pd.testing.assert_frame_equal(quick(small_table(), engine=LME4).local_estimates(), clean, check_exact=True)
    monkeypatch.setenv("R_HOME", r._choose("lme4")[0].settings.home)
    assert ".".join(map(str, r.r_version())) == r.trial("lme4").versions["R"]


@pytest.mark.needs("lme4")
def test_the_users_library_paths_count_and_a_failing_profile_does_not(tmp_path, monkeypatch, fresh_trials, caplog):
    install_broken("onlyhere", "1.0", "", tmp_path / "library")
    (tmp_path / ".Rprofile").write_text(f'.libPaths("{tmp_path}/library")\n')
    monkeypatch.chdir(tmp_path)
    engines.forget_trials()
    assert r.call("lme4", "trial.R", "examine", "", package="onlyhere")[0]["onlyhere"] == ["1.0"]
    (tmp_path / ".Rprofile").write_text('stop("only for a terminal")\n')
    engines.forget_trials()
    assert engines.why_missing("lme4") is None and "only for a terminal" in caplog.text


@pytest.mark.needs("lme4")
def test_an_lme4_that_loads_and_then_kills_r_is_passed_over(tmp_path, library_first):
    crash = 'fixef <- identity; lmer <- function(...) { message("caught segfault"); tools::pskill(Sys.getpid(), 9) }'
    install_broken("lme4", "1.1-0", crash, tmp_path / "library")
    library_first("lme4")
    with pytest.warns(fb.FrimWarning, match="lme4 is installed but.*takes native.*version of Matrix.*caught segfault"):
        assert engines.resolve_stage("local", "auto") == "native"
    with pytest.raises(fb.EngineError, match="Matrix"):
        quick(small_table(), engine=LME4)


@pytest.mark.needs("lme4")
def test_an_old_refund_is_refused(tmp_path, library_first):
    install_broken("refund", "0.1-35", "", tmp_path / "library")
    library_first("lme4")
    assert "refund 0.1-35" in engines.why_missing("refund") and "0.1-36 or later" in engines.why_missing("refund")


@pytest.mark.needs("lme4")
def test_a_worker_has_rs_own_libraries_on_the_loaders_path():
    installation = r._choose("lme4")[0]
    paths = installation.worker_variables()["LD_LIBRARY_PATH"].split(os.pathsep)
    assert paths[0] == f"{installation.settings.home}/lib"


@pytest.mark.needs("lme4")
@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_r_leaves_no_temporary_folder(tmp_path, ending):
    code = f"import os; from frim_bridge.engines import r; assert r.find_rscript(); print(os.listdir('.')); {ending}"
    options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}, "capture_output": True, "text": True}
    assert "frim-r-" in subprocess.run([sys.executable, "-u", "-c", code], **options).stdout
    for _ in range(100):
        time.sleep(0.1 * any(tmp_path.iterdir()))
    assert not list(tmp_path.iterdir())


@pytest.mark.needs("lme4")
def test_a_worker_whose_folder_was_cleaned_away_is_replaced():
    quick(small_table(), engine=LME4)
    for worker in r_process._idle:
        assert worker.folder.is_relative_to(tempfile.gettempdir())
        shutil.rmtree(worker.folder)
    assert quick(small_table(), engine=LME4).provenance["engines"]["local"] == "lme4"


@pytest.mark.needs("stanli")
@pytest.mark.parametrize(("compiler", "cause"), [("no-such-compiler", r"no C\+\+ compiler"), ("sh", "tiny problem")])
def test_a_cmdstan_that_cannot_build_gives_way_to_stanli(tmp_path, monkeypatch, fresh_trials, compiler, cause):
    pytest.importorskip("cmdstanpy")
    for name, value in {"CMDSTAN": hollow_cmdstan(tmp_path / "c"), "FRIM_CACHE": tmp_path, "CXX": compiler}.items():
        monkeypatch.setenv(name, str(value))
    with pytest.warns(fb.FrimWarning, match=f"cmdstan is installed but.*takes stanli.*{cause}"):
        assert engines.resolve_stage("scores", "auto") == "stanli"
    assert engines.trial("cmdstan") is engines.trial("cmdstan")
    with pytest.raises(fb.EngineError, match=cause):
        engines.resolve_stage("scores", "reference")


@pytest.mark.needs("stanli")
def test_a_slower_choice_is_announced_once_where_it_shows():
    code = "from frim_bridge.engines.selection import *\n"
    code += "for _ in range(2): resolve(Engines('native', 'native', 'auto'))"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert said.count("Engines: local=native") == said.count('engine="native"') == 1

"""Full disks, locked files, little memory, and nowhere to cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import frim_bridge as fb
from frim_bridge.system import memory
from frim_bridge.system.files import move_together
from tests.support import command, example, quick, run_frim, small_table

resource = pytest.importorskip("resource")


def limited(kind, size):
    return lambda: resource.setrlimit(kind, (size, size))


def test_a_full_disk_takes_one_line_and_keeps_the_earlier_fit(tmp_path):
    stored, new = example()[1].save(tmp_path / "fit.nc"), tmp_path / "new.csv"
    example()[0].data.query("id == 1 and visit == 1").assign(visit=9).to_csv(new, index=False)
    before, arguments = stored.read_bytes(), ["predict", stored, new, "--save", stored, "--overwrite"]
    result = run_frim(*arguments, preexec_fn=limited(resource.RLIMIT_FSIZE, len(before) // 2))
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1] == f"Error: Cannot write {stored}: File too large."
    assert stored.read_bytes() == before and set(tmp_path.iterdir()) == {stored, new}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("name", ["predict", "tests"])
def test_a_full_standard_output(tmp_path, name):
    with Path("/dev/full").open("w") as full:
        arguments = command(name, example()[1].save(tmp_path / "fit.nc"))
        result = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1] == "Error: Cannot write the output: No space left on device."


@pytest.mark.parametrize("failing", range(1, 6))
def test_results_are_replaced_together_or_not_at_all(tmp_path, monkeypatch, failing):
    for folder, names in (("new", "abc"), ("old", "ac")):
        (tmp_path / folder).mkdir()
        for name in names:
            (tmp_path / folder / name).write_text(folder)
    calls, replace = [], Path.replace

    def locked(path, target):
        calls.append(path)
        if len(calls) == failing:
            raise PermissionError(13, "Permission denied")
        return replace(path, target)

    def contents():
        return {path.name: path.read_text() for path in (tmp_path / "old").iterdir()}

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(fb.DataError, match=r"Permission denied\. The earlier results are as they were"):
        move_together("abc", tmp_path / "new", tmp_path / "old")
    assert contents() == dict.fromkeys("ac", "old")
    move_together("abc", tmp_path / "new", tmp_path / "old")
    assert contents() == dict.fromkeys("abc", "new")


@pytest.mark.parametrize("controller", ["", "memory"])
def test_a_limit_on_an_outer_cgroup_holds(tmp_path, monkeypatch, controller):
    stored, (limit, used, cached) = example()[1].save(tmp_path / "fit.nc"), memory.GROUP_FILES[controller]
    for group, most in (("slurm", "1000000"), ("slurm/step", "max")):
        (folder := tmp_path / controller / group).mkdir(parents=True)
        for name, text in {limit: most, used: "990000", "memory.stat": f"anon 5\n{cached[1]} 20000\n"}.items():
            (folder / name).write_text(text)
    (tmp_path / "own").write_text(f"3:cpu:/other\n0:{controller}:/slurm/step\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    assert memory.available_memory() == 30_000
    for work in (lambda: fb.load(stored), lambda: fb.simulate(10)):
        with pytest.raises(fb.DataError, match="GB of memory"):
            work()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit_holds():
    program = [sys.executable, "-c", "import frim_bridge as fb; fb.simulate(150_000)"]
    result = subprocess.run(program, capture_output=True, text=True, preexec_fn=limited(resource.RLIMIT_AS, 6 * 10**9))
    assert "DataError: Simulating" in result.stderr


@pytest.mark.parametrize("centers", [10**12, range(10**12), 10**7])
def test_absurdly_many_bins(centers):
    with pytest.raises(fb.DataError, match=r"bins.*GB of memory"):
        quick(small_table(), bins=fb.Bins(centers=centers))


def test_kernels_run_where_nothing_can_be_cached(tmp_path):
    """Files stand where numba would make its folders, which stops even root."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "own.py").write_text(
        "from frim_bridge.kernels.jit import kernel\n@kernel\ndef f(): return 7\nprint(f())"
    )
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__"))
    result = subprocess.run([sys.executable, tmp_path / "own.py"], env=environment, capture_output=True, text=True)
    assert result.stdout == "7\n" and "NUMBA_CACHE_DIR" in result.stderr


def test_diagnostics_need_no_home_to_write_in(tmp_path):
    (tmp_path / "home").touch()
    code = "import os, frim_bridge.output.diagnostics as d; d.import_arviz(); print(os.environ['XDG_CACHE_HOME'])"
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    result = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert result.stdout == f"{tmp_path / 'home'}\n", result.stderr

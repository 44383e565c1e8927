import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_wheel_holds_the_programs_and_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    package = tmp_path / "site/frim_bridge"
    for language in ("r", "stan"):
        assert {path.name for path in (package / "programs" / language).iterdir()} == {
            path.name for path in (ROOT / language).iterdir()
        }
    code = """
import frim_bridge as fb
from frim_bridge.engines.programs import program_path
fb.frim("y ~ 1", fb.simulate(10, 3, 20, seed=1).data, method="paper", engine="native").report("report.html")
print(program_path("stan", "gaussian.stan"))
"""
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(package.parent)}}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)
    assert Path(result.stdout.strip()) == (package / "programs/stan/gaussian.stan").resolve()
    assert (tmp_path / "report.html").stat().st_size > 50_000

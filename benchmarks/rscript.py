"""Ask R's packages that only the tests and the benchmarks need."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd

from frim_bridge.engines.r_installation import Installation, installations
from frim_bridge.errors import EngineError

PACKAGES = ("survey",)


def _run(r: Installation, code: str, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run([r.rscript, "-e", code], cwd=folder, env=r.worker_variables(), capture_output=True, text=True)


@cache
def r_with(package: str) -> Installation | None:
    """The first R that has it, or None."""
    for r in installations():
        try:
            if _run(r, f"library({package})").returncode == 0:
                return r
        except EngineError:
            continue
    return None


def ask_r(package: str, script: str, **tables: pd.DataFrame) -> pd.DataFrame:
    """The data frame that the `script` ends in. It has the `tables` under their names."""
    if (r := r_with(package)) is None:
        raise EngineError(f"No R here has the package {package}. `make test` installs it.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in tables.items():
            table.to_csv(folder / f"{key}.csv", index=False)
        reads = [f'{key} <- read.csv("{key}.csv")' for key in tables]
        (folder / "ask.R").write_text("\n".join([f"library({package})", *reads, script]))
        done = _run(r, 'write.csv(source("ask.R")$value, "answer.csv", row.names = FALSE)', folder)
        if done.returncode:
            raise EngineError(done.stderr)
        return pd.read_csv(folder / "answer.csv")

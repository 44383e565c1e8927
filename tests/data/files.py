"""Small files for the readers' tests."""

import subprocess
import warnings

import frim_bridge as fb
from frim_bridge.engines.r import find_rscript


def read(folder, content, *arguments, **options):
    """Curves from text, bytes or a data frame, by way of a file."""
    if not isinstance(content, str | bytes):
        content = content.to_csv(index=False)
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return fb.read_curves(path, *arguments, **options)


def read_quietly(folder, content, *arguments, **options):
    """The same, for a file that must give no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return read(folder, content, *arguments, **options)


def run_r(folder, script):
    (folder / "write.R").write_text(script)
    subprocess.run([find_rscript(), "write.R"], cwd=folder, check=True)

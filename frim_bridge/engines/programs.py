"""Where the R wrappers and the Stan programs are."""

from pathlib import Path


def program_path(language: str, name: str) -> Path:
    """The file `name` of `r/` or `stan/`: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "programs" / language / name
    return installed if installed.exists() else package.parent / language / name

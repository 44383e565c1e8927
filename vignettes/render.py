"""Run a vignette and write its page: `python vignettes/render.py NAME [ARGUMENT]`.

The page is NAME.md beside this file, or in the folder that FRIM_VIGNETTE_OUT names.
"""

import io
import os
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import display
import jupytext

HERE = Path(__file__).resolve().parent


def render(name: str, out: Path) -> None:
    source = HERE / f"{name}.py"
    display.FIGURES, page = out / "figures", []
    namespace = {"__name__": "__main__", "__file__": str(source)}
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}")
    for cell in jupytext.read(source).cells:
        if cell.cell_type == "markdown":
            page.append(cell.source)
            continue
        display.saved.clear()
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, source, "exec"), namespace)
        page.append(f"```python\n{cell.source}\n```")
        page += [f"```text\n{printed.getvalue().rstrip()}\n```"] if printed.getvalue() else []
        page += [f"![{path.stem}](figures/{path.name})" for path in display.saved]
    (out / f"{name}.md").write_text("\n\n".join(page) + "\n")


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "agg")
    render(sys.argv.pop(1), Path(os.environ.get("FRIM_VIGNETTE_OUT", HERE)))

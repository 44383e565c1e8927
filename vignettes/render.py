"""Run a vignette and write its page: `python vignettes/render.py NAME [FOLDER]`.

The page is NAME.md beside this file, or in the folder that FRIM_VIGNETTE_OUT names.
"""

import io
import os
import re
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import jupytext
import script

HERE = Path(__file__).resolve().parent


def render(name: str, out: Path) -> None:
    source = HERE / f"{name}.py"
    script.FIGURES, page, heading = out / "figures", [], name
    namespace = {"__name__": "__main__"}
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}")
    for cell in jupytext.read(source).cells:
        if cell.cell_type == "markdown":
            heading = [heading, *re.findall(r"^#+ (.*)", cell.source, re.MULTILINE)][-1]
            page.append(cell.source)
            continue
        earlier = len(script.saved)
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, source, "exec"), namespace)
        if "remove-cell" in cell.metadata.get("tags", []):
            continue
        page.append(f"```python\n{cell.source}\n```")
        page += [f"```text\n{printed.getvalue().rstrip()}\n```"] if printed.getvalue() else []
        page += [f"![{heading}](figures/{path.name})" for path in script.saved[earlier:]]
    (out / f"{name}.md").write_text("\n\n".join(page) + "\n")


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "agg")
    render(sys.argv.pop(1), Path(os.environ.get("FRIM_VIGNETTE_OUT", HERE)))

"""What the long studies share: a journal from which they resume, and their tables."""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import frim_bridge as fb
from frim_bridge.system.files import cache_folder
from frim_bridge.validation.study import read_journal

Found = dict[str, float]


def digest(files: Iterable[Path]) -> str:
    """A short hash of the contents of `files`."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


def code_digest(*benchmarks: str) -> str:
    """That of the package and of these benchmarks' files."""
    own = [Path(__file__).with_name(f"{name}.py") for name in benchmarks]
    return digest([*sorted(Path(fb.__file__).parent.rglob("*.py")), *own])


def parse_study(parser: argparse.ArgumentParser, name: str, replicates: int) -> tuple[argparse.Namespace, range]:
    """Add the options of a study that resumes, and parse. Give the arguments, and the replicates' numbers."""
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--first", type=int, default=0, help="the first replicate's number")
    parser.add_argument("--journal", type=Path, default=cache_folder() / f"{name}.jsonl")
    given = parser.parse_args()
    return given, range(given.first, given.first + given.replicates)


def journaled(work: Callable[..., Found], tasks: Sequence[tuple[Any, ...]], journal: Path, code: str) -> pd.DataFrame:
    """A row of results for each task's arguments: from the `journal` if the same `code` made them, or else afresh."""
    keys = [repr((code, work.__name__, task)) for task in tasks]
    done = {entry["task"]: entry["found"] for entry in (read_journal(journal) if journal.exists() else [])}
    todo = {key: task for key, task in zip(keys, tasks, strict=True) if key not in done}
    print(f"{len(todo)} results are still to be found for {journal}.", file=sys.stderr)
    journal.parent.mkdir(parents=True, exist_ok=True)
    pool = joblib.Parallel(-1, return_as="generator", batch_size=1)
    for key, found in zip(todo, pool(joblib.delayed(work)(*task) for task in todo.values()), strict=True):
        done[key] = found
        with journal.open("a") as file:
            # The line break comes first, which closes a line that an interruption cut short.
            file.write("\n" + json.dumps({"task": key, "found": found}))
    return pd.DataFrame([done[key] for key in keys])


def markdown(table: pd.DataFrame) -> str:
    """A Markdown table of the cells as they print."""
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def with_errors(results: pd.DataFrame, by: Sequence[object], name: str) -> pd.DataFrame:
    """Each column's mean and Monte Carlo error in each group: a row for each column, under the heading `name`."""
    groups = results.groupby(pd.Index(by), sort=False)
    cells = groups.mean().map("{:.3f}".format) + groups.sem().map(" ± {:.3f}".format)
    return cells.replace("nan ± nan", "").T.sort_index().reset_index(names=name)

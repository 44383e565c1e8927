"""From a row for each observation to a row for each visit, with little memory beside the result."""

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.columns import run_starts, to_labels
from frim_bridge.system.memory import require_memory

#: Visits share a grid when their rows fill at least this share of it. Either way each location is exact.
SHARED_GRID_FILL = 0.25
ROWS_PER_PIECE = 1 << 20


def identify_visits(
    subjects: pd.Series, visits: pd.Series
) -> tuple[IntArray, IntArray, tuple[IntArray, pd.Index, pd.Index]]:
    """Each row's visit, each visit's first row, and the three fields of `Curves` that identify the visits."""
    runs = run_starts([subjects, visits])
    subject_codes, subject_labels = to_labels(subjects, "subject", runs)
    visit_codes, visit_labels = to_labels(visits, "visit", runs)
    pairs = subject_codes.astype(np.int64) * len(visit_labels) + visit_codes
    _, first, run_visit = np.unique(pairs, return_index=True, return_inverse=True)
    row_visit = run_visit.astype(np.int32).repeat(np.diff(runs, append=len(subjects)))
    return (
        row_visit,
        runs[first],
        (subject_codes[first].astype(np.intp), subject_labels, visit_labels[visit_codes[first]]),
    )


def pack_rows(
    visit: IntArray, points: FloatArray, y: FloatArray, share_grid: bool = True
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Lay observations out as `Curves.values` and `Curves.locations`; also give the rows that repeat a place."""
    values: FloatArray
    grid, visits = pd.Index(np.sort(pd.unique(points))), int(visit.max()) + 1
    if share_grid and len(y) >= SHARED_GRID_FILL * visits * len(grid):
        require_memory(9.0 * visits * len(grid), "Holding these curves", "Thin the points.")
        values, filled = np.full((visits, len(grid)), np.nan), np.zeros((visits, len(grid)), dtype=bool)
        for start in range(0, len(y), ROWS_PER_PIECE):
            rows = slice(start, start + ROWS_PER_PIECE)
            cells = visit[rows].astype(np.intp) * len(grid) + grid.get_indexer(pd.Index(points[rows], copy=False))
            values.ravel()[cells], filled.ravel()[cells] = y[rows], True
        if np.count_nonzero(filled) == len(y):
            return values, grid.to_numpy(), np.arange(0)
    order, counts = np.lexsort((points, visit)), np.bincount(visit)
    require_memory(16.0 * visits * counts.max(), "Holding these curves", "Thin the longest visits.")
    own = np.arange(counts.max()) < counts[:, None]
    values, locations = np.full(own.shape, np.nan), np.full(own.shape, np.nan)
    values[own], locations[own] = y[order], points[order]
    return values, locations, np.sort(order[1:][(np.diff(points[order]) == 0) & (np.diff(visit[order]) == 0)])

"""Cut a fit into blocks of subjects, and work through them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from frim_bridge.arrays import IntArray
from frim_bridge.curves.block import Block, spans, take_subjects
from frim_bridge.curves.both_parts import BothParts
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.model.families import PARTS
from frim_bridge.record import Record
from frim_bridge.system.parallel import parallel_map, report_progress, worker_count

Result = TypeVar("Result")
Piece = TypeVar("Piece", Block, BothParts)

#: The population's uncertainty in a curve is taken from this many of its draws.
POPULATION_DRAWS = 200
#: With a remainder each of those draws costs more, and with this many subjects they hardly matter. So fewer are used.
MANY_SUBJECTS, FEWER_DRAWS = 2000, 24
#: A block has about this many scores' draws, and at most this many visits and points.
DRAWS_PER_BLOCK, VISITS_PER_BLOCK, POINTS_PER_BLOCK = 8_000_000, 1000, 1_000_000
#: Both parts of a hurdle model together have fewer visits, since their curves are always drawn.
VISITS_OF_BOTH = 300


def blocks(
    record: Record, subjects: IntArray, with_draws: bool = False, points: int = 0, picked: int = 0
) -> Iterator[Block]:
    """Cut `subjects` into blocks, in a way that depends on the work alone and never on the workers.

    The work is on `points` of each curve, if those are not its own, and on all the fit's draws or on so many `picked`.
    """
    if record.hurdle is None:
        return _blocks_of(record, _cut(record, subjects, _most_visits(record, with_draws, points, picked)))
    assert record.part is not None, "Ask for one of the parts."
    number = PARTS.index(record.part)
    return (both.side(number) for both in blocks_of_both(record, subjects, with_draws, points, picked))


def blocks_of_both(
    record: Record, subjects: IntArray, with_draws: bool = False, points: int = 0, picked: int = 0
) -> Iterator[BothParts]:
    """The same for the two parts of a hurdle model together."""
    assert record.hurdle is not None
    records, correlation = record.hurdle.records, record.hurdle.correlation
    most = min(VISITS_OF_BOTH, *(_most_visits(own, with_draws, points, picked) for own in records))
    first, second = (_blocks_of(own, _cut(record, subjects, most)) for own in records)
    return (BothParts(pair, correlation) for pair in zip(first, second, strict=True))


def _most_visits(record: Record, with_draws: bool, points: int, picked: int) -> int:
    most = min(VISITS_PER_BLOCK, POINTS_PER_BLOCK // max(points, record.model.curves.values.shape[1]))
    if drawn := max(picked, len(record.scales) if with_draws or record.posterior.scores is not None else 0):
        most = min(most, DRAWS_PER_BLOCK // (drawn * record.model.population.random_terms.visit.size))
    return int(max(most, 1))


def _cut(record: Record, subjects: IntArray, most: int) -> list[IntArray]:
    visits = np.diff(record.model.curves.starts)[subjects]
    return np.split(subjects, np.flatnonzero(np.diff((np.cumsum(visits) - visits) // most)) + 1)


def _blocks_of(record: Record, cuts: list[IntArray]) -> Iterator[Block]:
    model, scales, stored = record.model, record.scales, record.posterior.scores
    offsets = np.arange(0) if stored is None else score_layout(model).offsets
    fewer = model.remainder is not None and record.trained_subjects >= MANY_SUBJECTS
    population_draws = record.population_draws and record.population_draws.thinned(
        FEWER_DRAWS if fewer else POPULATION_DRAWS
    )
    for subjects in cuts:
        draws = None if stored is None else stored[:, spans(offsets, subjects)]
        block = Block(take_subjects(model, subjects), scales, draws, record.streams[subjects], population_draws)
        yield replace(block, mixed_draws=FEWER_DRAWS) if fewer else block


def map_blocks(
    work: Callable[[Piece], Result], queue: Iterable[Piece], subjects: int, n_jobs: int, label: str
) -> Iterator[Result]:
    """The result of `work` for each block in turn. Only a few blocks for each worker are held at once."""
    waiting, done = iter(queue), 0
    while batch := list(islice(waiting, 4 * worker_count(n_jobs))):
        yield from parallel_map(partial(_on_copy, work), batch, n_jobs)
        done += sum(len(block.streams) for block in batch)
        report_progress(label, done, subjects)


def _on_copy(work: Callable[[Piece], Result], block: Piece) -> Result:
    # A copy's cached draws and moments go when this call ends, not when the whole batch does.
    return work(block.fresh())

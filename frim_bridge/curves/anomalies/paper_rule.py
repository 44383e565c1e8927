"""The paper's anomaly rule: a new visit's own curve against the band of its subject's other visits."""

from dataclasses import replace

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.curves.anomalies.new_visit import NewVisit
from frim_bridge.curves.batches import blocks
from frim_bridge.curves.block import Block
from frim_bridge.curves.draws import drawn_from
from frim_bridge.curves.posterior import CurvePosterior
from frim_bridge.curves.request import CurveRequest
from frim_bridge.curves.updating.merging import merge_visits
from frim_bridge.model.population import Model
from frim_bridge.record import Record
from frim_bridge.stages.remainder.visits import examine


def pooled_band(record: Record, visit: NewVisit, alpha: float, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Quantiles of the visit-level draws of the subject's other visits, all together, given the population."""
    block = replace(next(blocks(record, np.array([visit.subject]))), population_draws=None, reported=None)
    others = visit.others - record.model.curves.starts[visit.subject]
    drawn = drawn_from(block, CurveRequest("visit", at=(points, points))).array()[:, others]
    lower, upper = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=(0, 1), method="weibull")
    return lower, upper


def visit_effect(record: Record, new: Model, visit: NewVisit, points: FloatArray) -> FloatArray:
    """The posterior mean of the level-two curve of `visit`, which is the only one of `new`."""
    population, process = record.model.population, record.model.process
    if process.is_white:
        term = population.random_terms.visit
        return np.asarray(population.at(points)[:, term.columns] @ visit.scores()[term.components])
    model, row = new, 0
    if len(visit.others):
        model, _, (row,) = merge_visits(record, record.model.take(visit.others), new)
    typical = record.scales.map(lambda flat: flat.mean(axis=0, keepdims=True))
    block = Block(examine(model, process, typical[0]), typical, None, record.streams[:1], None)
    chunks = CurvePosterior(block, CurveRequest("visit", at=(points, points))).chunks()
    return np.asarray(np.concatenate([chunk.mean for chunk in chunks])[row])


def outside_band(record: Record, new: Model, visit: NewVisit, alpha: float) -> FloatArray:
    """+1 at the visit's points where its effect lies above the band, -1 where below, and 0 elsewhere."""
    if not len(visit.s):
        return visit.s
    (lower, upper), mean = pooled_band(record, visit, alpha, visit.s), visit_effect(record, new, visit, visit.s)
    return np.asarray(1.0 * (mean > upper) - (mean < lower))

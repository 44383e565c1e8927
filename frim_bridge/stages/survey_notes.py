"""What the user must know about a survey's weights and its degrees of freedom."""

import numpy as np

from frim_bridge.data.curves import Curves
from frim_bridge.data.survey_design import design_effect
from frim_bridge.errors import DataError
from frim_bridge.model.design import Design
from frim_bridge.model.model_matrix import require_estimable_terms
from frim_bridge.population.influence import Influence
from frim_bridge.population.variance.sample import Sample

#: A weight is extreme beyond so many interquartile ranges above the median, and so many medians.
EXTREME_RANGES, EXTREME_MEDIANS = 6, 5
#: They are reported if capping them would take this share off the design effect.
WORTH_CAPPING = 0.1
MOST_NAMED = 3


def require_weighted_subjects(sample: Sample, curves: Curves, design: Design) -> None:
    """Those who count must be enough for the formula."""
    if sample.counted.sum() < 2:
        raise DataError("Fewer than two subjects with curves have a weight above 0. Check the survey's weights.")
    if not sample.counted.all():
        rows = sample.counted[curves.subject]
        try:
            require_estimable_terms(design.take(rows), curves.take(rows))
        except DataError as error:
            raise DataError(f"Among the subjects with a weight above 0: {error}") from None


def weight_notes(sample: Sample, curves: Curves) -> list[str]:
    notes, labels = [], curves.subject_labels
    if (idle := sample.has_data & ~sample.counted).any():
        notes.append(
            f"{idle.sum():,} subjects with curves have a weight of 0 (first: {labels[idle][0]}). They get "
            "their own bands, and count in nothing about the population."
        )
    weights, labels = sample.weights[sample.counted], labels[sample.counted]
    low, median, high = np.quantile(weights, [0.25, 0.5, 0.75])
    cap = max(median + EXTREME_RANGES * (high - low), EXTREME_MEDIANS * median)
    whole, capped = design_effect(weights), design_effect(np.minimum(weights, cap))
    if capped < (1 - WORTH_CAPPING) * whole:
        largest = np.argsort(-weights)[: np.sum(weights > cap)]
        named = ", ".join(f"{labels[own]} has {weights[own] / median:.0f}" for own in largest[:MOST_NAMED])
        notes.append(
            f"{len(largest):,} weights are extreme (subject {named} times the median), and hold "
            f"{weights[largest].sum() / weights.sum():.0%} of the total. The weights' design effect is {whole:.2f}, "
            f"and would be {capped:.2f} with those capped at {cap / median:.1f} times the median. They were used as "
            "they are: check them."
        )
    return notes


def degrees_notes(influence: Influence, sample: Sample, curves: Curves, terms: tuple[str, ...]) -> list[str]:
    """Of terms whose variance is worth under half of the degrees of freedom that their pointwise bands use."""
    each = np.array([np.median(influence.degrees(row[None, None], curves.grid)) for row in np.eye(len(terms))])
    if not len(few := np.flatnonzero(each < influence.freedom.of_a_point(each) / 2)):
        return []
    named = ", ".join(f"{terms[own]} about {each[own]:.0f}" for own in few[np.argsort(each[few])][:MOST_NAMED])
    return [
        f"Some coefficients rest on a few sampling units: of the design's {sample.degrees} degrees of freedom, "
        f"{named}. Their pointwise bands are a little narrow. Simultaneous bands and tests allow for it."
    ]

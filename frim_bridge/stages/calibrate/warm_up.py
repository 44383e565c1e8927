"""Settle the model: which components it has, and whether it has a remainder and of what kind."""

from typing import Literal

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.stages.calibrate.refit import Refit
from frim_bridge.stages.calibrate.search import (
    LAST_GROWING_ROUND,
    TermSearch,
    searches_for,
    supported_components,
    tapers_off,
)
from frim_bridge.stages.decompose.stage import Components
from frim_bridge.stages.remainder import detect
from frim_bridge.system.parallel import report_progress

WithRemainder = Literal["never", "if needed", "always"]
#: A round has this many iterations, of which the second half give the estimate.
ROUND_LENGTH, FEWEST_ROUNDS, MOST_ROUNDS = 12, 4, 15
#: The numbers of components must have stood for this many rounds at the end.
STEADY_ROUNDS = 2
#: The remainder and the components take this many rounds to share out the variance: at least, and at most.
REMAINDER_ROUNDS = 6, 10
#: Beside a remainder, the search starts from at most this many visit components.
FIRST_VISIT_COMPONENTS = 10
#: So many of them may keep their variance at first, if there are not few visits.
LEADING_COMPONENTS, FEW_VISITS = 5, 100
#: The residuals are checked in a sample of visits with this many points.
CHECKED_POINTS = 500_000


def warm_up(refit: Refit, components: Components, remainder: WithRemainder) -> None:
    """Start as the paper does. If its residuals turn out not to be independent, start again with a remainder."""
    start = refit.model.population.components
    if _settle(refit, components, start, remainder):
        return
    refit.add_remainder(_leading_components(refit))
    *outer, visit = refit.model.population.components
    _settle(refit, components, (*outer, min(visit, FIRST_VISIT_COMPONENTS)), "never")


def _settle(refit: Refit, components: Components, start: tuple[int, ...], remainder: WithRemainder) -> bool:
    """Run the chain in short rounds, until the likelihood and the numbers of components have settled.

    Give up and return False as soon as it is time to add a `remainder`.
    """
    searches = []
    if isinstance(components, float):
        model = refit.model
        searches = searches_for(
            model.population.random_terms, components, refit.may_be_weak, model.remainder is not None
        )
        refit.restart(list(map(TermSearch.with_spares, searches, start)))
    else:
        refit.restart(components)
    fewest_rounds, most_rounds = (FEWEST_ROUNDS, MOST_ROUNDS) if refit.model.remainder is None else REMAINDER_ROUNDS
    last_restart, label = -1, "Finding the components" if refit.model.remainder is None else "Fitting the remainder"
    for number in range(most_rounds):
        report_progress(label, number, most_rounds)
        refit.advance(ROUND_LENGTH // 2, ROUND_LENGTH // 2)
        # Until the search has found all the components, the residuals are correlated for want of them.
        departs = remainder != "never" and number >= LAST_GROWING_ROUND and (remainder == "always" or _departs(refit))
        if departs:
            break
        settled = refit.update_likelihood()
        # The first round is too near the start to judge by, and the last ones must be left to settle.
        if searches and 0 < number < most_rounds - FEWEST_ROUNDS and _revise_components(refit, searches, number):
            last_restart = number
        if settled and number - last_restart >= STEADY_ROUNDS and number + 1 >= fewest_rounds:
            break
    report_progress(label, most_rounds, most_rounds)
    return not departs


def _revise_components(refit: Refit, searches: list[TermSearch], number: int) -> bool:
    """Drop the unsupported components, and add spares. Say whether that changed anything."""
    population = refit.model.population
    supported, ratios = supported_components(
        refit.standardized_scores(),
        population.random_terms,
        population.basis.size,
        number,
        refit.model.remainder is not None,
    )
    levels = zip(searches, population.random_terms, strict=True)
    counts = refit.possible(
        [search.next_count(supported[term.components], ratios[term.components], number) for search, term in levels]
    )
    if counts == population.components:
        return False
    refit.restart(counts, supported)
    return True


def _checked_residuals(refit: Refit) -> tuple[IntArray, FloatArray]:
    curves = refit.model.curves
    rows = np.unique(np.linspace(0, curves.n_visits - 1, max(CHECKED_POINTS // curves.values.shape[1], 2)).astype(int))
    return rows, refit.drawn_residuals(rows)


def _departs(refit: Refit) -> bool:
    """Whether the data contradict a few components and independent noise of one variance."""
    model, (rows, residuals) = refit.model, _checked_residuals(refit)
    return (
        detect.correlated(model.family, residuals)
        or detect.wrongly_spread(
            model.family_at(rows), residuals, model.curves.locations_of(rows), model.curves.subject[rows]
        )
        or tapers_off(refit.standardized_scores(), model.population.random_terms, model.population.basis.size)
    )


def _leading_components(refit: Refit) -> int:
    """How many visit components keep their variance when the remainder is first fitted.

    The two can stand in for each other, and hardly trade once they have settled. The remainder goes first if the
    components are poorly estimated, or if visits differ in size, since only the remainder has a visit's own scale.
    """
    model, (rows, residuals) = refit.model, _checked_residuals(refit)
    if not detect.correlated(model.family, residuals):
        return LEADING_COMPONENTS
    well_estimated = model.family.has_noise and model.curves.n_visits >= FEW_VISITS
    if well_estimated and not detect.sizes_go_together(residuals, refit.drawn_visit_sizes(rows)):
        return LEADING_COMPONENTS
    return 0

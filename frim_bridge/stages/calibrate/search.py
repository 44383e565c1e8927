"""Which components each term keeps, when the user gave a share of variance instead of their numbers."""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.terms import RandomTerms
from frim_bridge.stages.calibrate.factor_model import FEW_GROUPS

#: Bins blur what is narrower than they are, so at a share this high the refit looks for more components.
SEARCHING_SHARE = 0.99
#: It does so with this many spare ones at a time, until this round.
SPARES, LAST_GROWING_ROUND = 2, 3
#: Once the components have had those rounds to take shape, each must raise the log-likelihood by this much.
LEAST_GAIN = 6.0
#: A term that may be weak keeps this many components for each effect, found or not. What the data cannot show is
#: still there, and bands without it would be far too narrow.
RESERVE = 6
MANY_COMPONENTS, WEAK_RATIO, STRONG_RATIO = 7, 1.5, 6


@dataclass
class TermSearch:
    """One term's search. A term that is `growing` carries spare components, to see whether they find anything."""

    growing: bool
    fewest: int = 1
    #: Whether it needs those `fewest` only if its components fade into the noise.
    if_fading: bool = False

    def with_spares(self, count: int, reserve: bool = True) -> int:
        return max(count + SPARES if self.growing else count, self.fewest if reserve else 1)

    def next_count(self, supported: BoolArray, ratios: FloatArray, round_number: int) -> int:
        """Keep the `supported` components, whose signal-to-noise `ratios` these are, and any spares.

        Only if that is all of them may there be more to find.
        """
        if not supported.all() or round_number >= LAST_GROWING_ROUND:
            self.growing = False
        ends_sharply = self.if_fading and ratios[supported].min() > STRONG_RATIO
        return self.with_spares(int(supported.sum()), reserve=not ends_sharply)


def searches_for(terms: RandomTerms, share: float, may_be_weak: bool, has_remainder: bool) -> list[TermSearch]:
    """One for each term. A remainder holds what the visit's components do not, so those then need no reserve.

    Curves that need a remainder are not made of a few functions, and then the outer terms hardly are, unless their
    last component is still strong. A reserve would then only widen the bands.
    """
    if share < SEARCHING_SHARE:
        return [TermSearch(growing=False) for _ in terms]
    fewest = [RESERVE * len(term.effects) if may_be_weak or has_remainder else 1 for term in terms]
    return [TermSearch(True, count, not may_be_weak) for count in (*fewest[:-1], 1 if has_remainder else fewest[-1])]


def supported_components(
    normal: Normal, terms: RandomTerms, dimensions: int, round_number: int, has_remainder: bool = False
) -> tuple[BoolArray, FloatArray]:
    """Mark the components that the data support, and at least one of each term. Also give their signal-to-noise ratios.

    `normal` is the posterior of scores whose prior variance is 1, so 1 / variance - 1 is a signal-to-noise ratio.
    Among n units and d `dimensions`, a component whose ratio is under sqrt(d / n) cannot be estimated
    (Baik, Ben Arous and Peche 2005). With few units that would drop too much, so a ratio of a half always counts.

    A loading that is only a draw from its prior can pass that test, but does not raise the likelihood. The gain is
    the scores' prior density at 0 over their posterior density there (Savage and Dickey's ratio). A remainder
    takes up whatever a visit component leaves, so beside one the component must pay for all its coefficients.
    """
    layout = normal.quadratic.layout
    mean, variance = normal.mean(), np.einsum("vkk->vk", normal.covariance())
    ratios = 1 / variance.mean(axis=0) - 1
    supported = ratios > np.minimum(np.sqrt(dimensions / layout.units), 0.5)
    of_score = np.empty(layout.size)
    of_score[layout.index] = (mean**2 / variance + np.log(variance)) / 2
    gain = np.bincount(layout.component, of_score)
    if round_number >= LAST_GROWING_ROUND:
        least = np.full(len(gain), LEAST_GAIN)
        least[terms.visit.components] = dimensions if has_remainder else LEAST_GAIN
        # A few groups give a true component little gain, and their own prior keeps a false one small.
        supported &= (gain > least) | (layout.units < FEW_GROUPS)
    for term in terms:
        supported[term.first_component + gain[term.components].argmax()] = True
    return np.asarray(supported), np.asarray(ratios)


def tapers_off(normal: Normal, terms: RandomTerms, dimensions: int) -> bool:
    """Whether many visit components are supported, and fade into the noise without a gap.

    A few functions do not look like that. A rough process does, and then more of it lies hidden below the noise.
    """
    visit = terms.visit.components
    supported, ratios = supported_components(normal, terms, dimensions, LAST_GROWING_ROUND)
    ratios = ratios[visit][supported[visit]]
    return len(ratios) > MANY_COMPONENTS and bool(ratios.min() < WEAK_RATIO)

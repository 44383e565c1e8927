"""Carry the scores along with a small change in their SDs, without factorising their precision anew.

Where the data are strong the SDs hardly vary. Each score's posterior mean is then nearly linear in the log SDs, and so
is the log of its posterior SD. A move that keeps each score's distance from that mean, in those SDs, is reversible and
has a known Jacobian, so what the lines miss costs acceptance and never accuracy.
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg.quadratic import Normal


@dataclass(frozen=True, eq=False)
class LinearTransport:
    """The flat `mean` at `log_sd`, and its (components, scores) `slopes` in the log SDs.

    shares: each score's posterior variance over its prior one, which is the slope of its log posterior SD in the log
        SD of its own `component`.
    """

    log_sd: FloatArray
    mean: FloatArray
    slopes: FloatArray
    shares: FloatArray
    component: IntArray

    @classmethod
    def of(cls, normal: Normal) -> "LinearTransport":
        layout, mean = normal.quadratic.layout, normal.scores()
        pull, shares = 2 * normal.prior[layout.component] * mean, np.empty(layout.size)
        slopes = [normal.color(normal.whiten(pull * (layout.component == k))) for k in range(len(normal.prior))]
        shares[layout.index] = np.einsum("vkk->vk", normal.covariance()) * normal.prior
        return cls(normal.log_sd, mean, np.array(slopes), shares, layout.component)

    def move(self, scores: FloatArray, old: FloatArray, new: FloatArray) -> tuple[FloatArray, float]:
        """The scores at the `new` log SDs that go with `scores` at the `old`, and the log of the Jacobian."""
        before, after = self.mean + (np.array([old, new]) - self.log_sd) @ self.slopes
        log_stretch = self.shares * (new - old).take(self.component)
        return after + (scores - before) * np.exp(log_stretch), float(log_stretch.sum())

"""Link functions g, which tie an outcome's mean to the linear predictor: g(mean) = eta."""

from abc import ABC, abstractmethod

import numpy as np

from frim_bridge.arrays import FloatArray

#: Outcomes are simulated and averaged with the log mean held below this, far above any real count.
LARGEST_LOG_MEAN = 40.0


class Link(ABC):
    """`name` is that of R's `make.link`."""

    name: str
    #: Whether the linear predictor is the mean itself, and so has the outcome's unit.
    is_identity = False
    #: Whether the mean grows exponentially, so that a Newton step upwards can overshoot without limit.
    is_explosive = False

    @abstractmethod
    def of(self, mean: FloatArray) -> FloatArray:
        """The linear predictor."""

    @abstractmethod
    def inverse(self, eta: FloatArray) -> FloatArray:
        """The mean."""

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """That of `inverse`."""


class Identity(Link):
    """mean = eta."""

    name = "identity"
    is_identity = True

    def of(self, mean: FloatArray) -> FloatArray:
        return mean

    def inverse(self, eta: FloatArray) -> FloatArray:
        return eta

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)


class Logit(Link):
    """mean = 1 / (1 + exp(-eta))."""

    name = "logit"

    def of(self, mean: FloatArray) -> FloatArray:
        return np.asarray(np.log(mean) - np.log1p(-mean))

    def inverse(self, eta: FloatArray) -> FloatArray:
        return np.asarray(1 / (1 + exp(-eta)))

    def slope(self, eta: FloatArray) -> FloatArray:
        return self.inverse(eta) * self.inverse(-eta)


class Log(Link):
    """mean = exp(eta)."""

    name = "log"
    is_explosive = True

    def of(self, mean: FloatArray) -> FloatArray:
        return np.asarray(np.log(mean))

    def inverse(self, eta: FloatArray) -> FloatArray:
        return exp(eta, LARGEST_LOG_MEAN)

    def slope(self, eta: FloatArray) -> FloatArray:
        return self.inverse(eta)


def softplus(x: FloatArray) -> FloatArray:
    """log(1 + exp(x)), without overflow."""
    return np.asarray(np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))))


def exp(x: FloatArray, highest: float = 700.0) -> FloatArray:
    """e^min(x, highest), which cannot overflow."""
    return np.asarray(np.exp(np.minimum(x, highest, dtype=float)))

"""Link functions g, which tie an outcome's mean to the linear predictor: g(mean) = eta."""

from abc import ABC, abstractmethod

from frim_bridge.arrays import FloatArray
from frim_bridge.runtimes import double

#: Outcomes are simulated and averaged with the log mean held below this, far above any real count.
LARGEST_LOG_MEAN = 40.0


class Link(ABC):
    """The inverse link. `name` is that of R's `make.link`."""

    name: str
    #: Whether the linear predictor is the mean itself, and so has the outcome's unit.
    is_identity = False
    #: Whether the mean grows exponentially, so that a Newton step upwards can overshoot without limit.
    is_explosive = False

    @abstractmethod
    def inverse(self, eta: FloatArray) -> FloatArray:
        """The mean."""


class Identity(Link):
    """mean = eta."""

    name = "identity"
    is_identity = True

    def inverse(self, eta: FloatArray) -> FloatArray:
        return eta


class Logit(Link):
    """mean = 1 / (1 + exp(-eta))."""

    name = "logit"

    def inverse(self, eta: FloatArray) -> FloatArray:
        return double.logistic(eta)


class Log(Link):
    """mean = exp(eta)."""

    name = "log"
    is_explosive = True

    def inverse(self, eta: FloatArray) -> FloatArray:
        return double.exp(eta, LARGEST_LOG_MEAN)


def softplus(x: FloatArray) -> FloatArray:
    """log(1 + exp(x)), without overflow."""
    return double.softplus(x)

"""NumPy's warnings never reach the user. What counts is whether a result is finite, and one that is not is an error."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from frim_bridge.errors import EngineError

BROKE_DOWN = (
    "The fit broke down: {}. Check that the family suits the data, and look for extreme values. Fewer components or "
    "wider bins may help."
)


@contextmanager
def guarded_numerics() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise EngineError(BROKE_DOWN.format(f"a matrix could not be factorised ({error})")) from error


def require_finite(*results: ArrayLike) -> None:
    if not all(np.isfinite(values).all() for values in results):
        raise EngineError(BROKE_DOWN.format("some of its results are infinite or undefined"))

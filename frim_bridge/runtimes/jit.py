"""How the numerical kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from frim_bridge.arrays import DrawArray

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning, which the samplers rely on.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cache it on disk, and release the GIL while it runs."""
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))


def finite_kernel(function: Function) -> Function:
    """A kernel that meets neither NaN nor infinity, which lets minima and maxima vectorise too."""
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")(function))


def ordered_kernel(function: Function) -> Function:
    """A kernel whose sums keep the order in which they are written, since their last digits depend on it."""
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")(function))


def borrowing_kernel(function: Function) -> Function:
    """A kernel that makes no arrays, and so need not count references to those that it is given.

    Each count is an atomic operation, for which threads queue. Use this where each subject needs a call or a slice.
    """
    options = {"cache": True, "nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))


def row_likelihood(points: Any, row: Any, work: DrawArray) -> float:
    """In a kernel, run `points.visit`. The kernel is compiled and cached for each class of `points` that it meets."""
    return float(points.visit(row, work))


@overload(
    row_likelihood,
    strict=False,
    jit_options={"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True, "_nrt": False},
)  # type: ignore[untyped-decorator]
def _compiled_row_likelihood(points: Any, row: Any, work: Any) -> Any:
    return points.instance_class.visit

"""What each visit's data say about its curve, as a quadratic in the curve's spline coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.kernels.aligned import in_lines
from frim_bridge.kernels.jit import kernel
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.packed import packed_positions, unpack
from frim_bridge.linalg.quadratic import Quadratic
from frim_bridge.linalg.sandwiches import sandwiches
from frim_bridge.model.design import Design
from frim_bridge.model.population import Model
from frim_bridge.model.terms import RandomTerms
from frim_bridge.smoothing.splines import BANDS, Basis
from frim_bridge.system.memory import require_memory

#: Keeps the noise variance positive when the model fits the data exactly.
SQUARES_FLOOR = 1e-10


@dataclass(frozen=True, eq=False)
class Evidence:
    """(2 h'c - c'G c - squares) / (2 noise variance), for a visit whose curve is the fixed part plus B c.

    gram: (patterns, splines x BANDS), the bands of the G's. linear: (visits, splines), the h's.
    Visits of one `pattern` have the same G, and the same multipliers.
    """

    design: Design
    gram: FloatArray
    pattern: IntArray
    linear: FloatArray
    squares: float
    observations: float

    def quadratic(
        self, layout: Layout, terms: RandomTerms, functions: FloatArray, change: FloatArray | None = None
    ) -> Quadratic:
        """The evidence on the scores of `functions`, with the coefficient functions moved by `change`.

        `squares` is carried over as it is, so with a `change` the marginal likelihood lacks a term.
        """
        return self.on_scores(layout, terms, *self.on_columns(terms, functions, change))

    def on_columns(
        self, terms: RandomTerms, functions: FloatArray, change: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """The matrix of each pattern and the vector of each visit, for the weight of each column of `functions`."""
        functions = self.design.stack_random(functions, terms)
        columns = functions if change is None else np.hstack([functions, self.design.stack_fixed(change)])
        (gram, cross), linear = self.products(columns, functions.shape[1]), self.linear @ functions
        if change is not None:
            linear -= multiply(cross, self.pattern, self.design.matrix)
        return gram, linear

    def on_scores(self, layout: Layout, terms: RandomTerms, gram: FloatArray, linear: FloatArray) -> Quadratic:
        """From `on_columns` to `quadratic`. A column's weight is its component's score times its multiplier."""
        if terms.has_slopes:
            multipliers = self.design.multipliers[:, terms.effect]
            gram = _fold(gram, multipliers[self._first_visits], terms.component, terms.sums.shape[1])
            linear = linear * multipliers @ terms.sums
        weight = np.ones(len(layout.starts) - 1)
        return Quadratic(layout, gram, self.pattern, linear, weight, self.squares, self.observations)

    def pulls(self, terms: RandomTerms, functions: FloatArray, curves: FloatArray) -> FloatArray:
        """(visits, components): what these (visits, splines) `curves` would add to the evidence on the scores."""
        linear = self._times(curves) @ self.design.stack_random(functions, terms)
        return np.asarray(linear * self.design.multipliers[:, terms.effect] @ terms.sums)

    def _times(self, curves: FloatArray) -> FloatArray:
        bands = self.gram.reshape(len(self.gram), -1, BANDS)[self.pattern]
        found = bands[:, :, 0] * curves
        for band in range(1, BANDS):
            found[:, :-band] += bands[:, :-band, band] * curves[:, band:]
            found[:, band:] += bands[:, :-band, band] * curves[:, :-band]
        return np.asarray(found)

    @cached_property
    def _first_visits(self) -> BoolArray:
        return first_of_each(self.pattern)

    def products(self, columns: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        """F'G F and F'G D for each pattern, where `columns` is [F, D] and F has `size` of them."""
        packed = self.gram @ band_products(np.ascontiguousarray(columns)).astype(self.gram.dtype, copy=False)
        own, cross = np.hsplit(packed_positions(columns.shape[1])[:size], [size])
        return unpack(packed, own), unpack(packed, cross)


@dataclass(frozen=True, eq=False)
class Modes:
    """Functions in which the mean G and the roughness penalty are both diagonal, and the evidence about them.

    functions: (splines, modes), with its `inverse`. gram: (modes, patterns, modes) in whole lines, with its
    `diagonals`. linear: (visits, modes). penalties: (2, modes, modes), the integrals of f''^2 and of f^2.
    """

    functions: FloatArray
    inverse: FloatArray
    gram: FloatArray
    diagonals: FloatArray
    linear: FloatArray
    penalties: FloatArray


@dataclass(frozen=True, eq=False)
class DenseEvidence(Evidence):
    """`Evidence` with G = B' V^-1 B, for V the covariance of remainder plus noise, and B the splines of all channels.

    gram: (patterns, channels x splines, channels x splines)."""

    basis: Basis

    def _times(self, curves: FloatArray) -> FloatArray:
        return multiply(self.gram, self.pattern, curves)

    def products(self, columns: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        return sandwiches(self.gram, columns, size)

    @cached_property
    def by_channels(self) -> dict[tuple[int, int], FloatArray]:
        """The (patterns, splines x splines) blocks of `gram` on and below its diagonal, for each pair of channels."""
        count, size = self.design.channels, self.basis.size
        blocks = self.gram.reshape(-1, count, size, count, size)
        return {(a, b): blocks[:, a, :, b].reshape(-1, size * size) for a in range(count) for b in range(a + 1)}

    @cached_property
    def modes(self) -> Modes:
        """Those of channel 0."""
        size = self.basis.size
        own = self.gram[:, :size, :size]
        # The small ridge and the signs make the modes unique, so that rounding cannot change what is drawn.
        bend, mass = penalties = np.array([self.basis.integral(2), self.basis.integral(0)])
        functions = eigh(np.einsum("p,pst->st", np.bincount(self.pattern), own), bend + 0.1 * mass)[1]
        functions *= np.where(np.cos(np.arange(len(functions))) @ functions < 0, -1, 1)
        gram = in_lines(sandwiches(own, functions, size)[0].transpose(1, 0, 2), own.dtype)
        diagonals = gram[np.arange(size), :, np.arange(size)].astype(float)
        linear = self.linear[:, :size] @ functions
        return Modes(functions, np.linalg.inv(functions), gram, diagonals, linear, functions.T @ penalties @ functions)


@kernel
def _fold(gram: FloatArray, multipliers: FloatArray, component: IntArray, size: int) -> FloatArray:
    """M'A M for each pattern's A, where M has a column's multiplier in the place of its component."""
    out = np.zeros((len(gram), size, size))
    for p in range(len(gram)):
        for a in range(len(component)):
            row, factor = np.uint64(component[a]), multipliers[p, a]
            for b in range(len(component)):
                out[p, row, np.uint64(component[b])] += factor * multipliers[p, b] * gram[p, a, b]
    return out


@kernel
def band_products(columns: FloatArray) -> FloatArray:
    """The matrix that takes the bands of G to the packed Z'G Z, for Z = `columns`."""
    splines, size = columns.shape
    products = np.zeros((splines * BANDS, size * (size + 1) // 2))
    for c in range(splines):
        for d in range(min(BANDS, splines - c)):
            for a in range(size):
                for b in range(a + 1):
                    both = columns[c, a] * columns[c + d, b] + columns[c + d, a] * columns[c, b]
                    products[c * BANDS + d, a * (a + 1) // 2 + b] = both if d else both / 2
    return products


@kernel
def multiply(matrices: FloatArray, pattern: IntArray, vectors: FloatArray) -> FloatArray:
    """Each visit's vector, multiplied by the matrix of its pattern."""
    out = np.empty((len(vectors), matrices.shape[1]))
    for v in range(len(vectors)):
        for a in range(matrices.shape[1]):
            total = 0.0
            for b in range(matrices.shape[2]):
                total += matrices[pattern[v], a, b] * vectors[v, b]
            out[v, a] = total
    return out


def visit_patterns(model: Model) -> IntArray:
    """Number the visits that have the same gaps, multipliers and rounded scales, in order of appearance."""
    if not (model.curves.regular and model.family.is_quadratic) or model.design.varies:
        return np.arange(model.curves.n_visits)
    marks = [np.packbits(np.isnan(model.curves.values), axis=1), model.design.multipliers + 0.0, model.log_scales + 0.0]
    if (working := model.residuals.working) is not None and working.extra is not None:
        marks += [working.weights, working.extra]
    alike = np.hstack([np.ascontiguousarray(mark).view(np.uint8) for mark in marks])
    return pd.factorize(np.array([row.tobytes() for row in alike], dtype=object))[0]


def first_of_each(pattern: IntArray) -> BoolArray:
    """Mark the first visit of each pattern."""
    return np.diff(np.maximum.accumulate(pattern), prepend=-1) > 0


def room_for_dense(model: Model, patterns: int) -> FloatArray:
    """An empty `DenseEvidence.gram`. The calibration holds it twice, and a third time while it makes the modes."""
    size = model.population.basis.size * model.design.channels
    if model.design.varies:
        cause, remedy = "The covariates that vary along the curve in", "fewer such covariates"
    else:
        cause, remedy = "The remainder of", 'residuals="independent"'
    require_memory(
        3 * 8.0 * patterns * size**2,
        f"{cause} {model.curves.n_visits:,} visits",
        f"Use wider bins or {remedy}, or fit fewer subjects and add the rest with fit.update.",
    )
    return np.empty((patterns, size, size))


def score_layout(model: Model) -> Layout:
    return Layout.of(model.curves, model.population.random_terms)


def on_own_scores(evidence: Evidence, model: Model, layout: Layout | None = None) -> Quadratic:
    """The evidence on the scores of `model`'s own eigenfunctions."""
    return evidence.quadratic(layout or score_layout(model), model.population.random_terms, model.population.functions)

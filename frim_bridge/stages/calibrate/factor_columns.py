"""Draw the splines S and F given the scores: a penalised regression of the visits' curves on (x, M u + Gamma' x)."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.errors import EngineError
from frim_bridge.kernels.aligned import in_lines
from frim_bridge.kernels.jit import inlined, kernel
from frim_bridge.kernels.lanes import LINE, load_line, total
from frim_bridge.linalg.evidence import DenseEvidence, Evidence, multiply
from frim_bridge.linalg.gaussian import draw_normal, solve_with_noise
from frim_bridge.linalg.packed import fewest_rows, packed_positions, scatter_by_pattern
from frim_bridge.smoothing.splines import BANDS
from frim_bridge.stages.calibrate.factor_model import FactorModel, FactorState, roughness

BROKE_DOWN = 'The refit of the eigenfunctions broke down. Use fewer components, or method="paper".'


def draw_columns(model: FactorModel, evidence: Evidence, state: FactorState, rng: np.random.Generator) -> float:
    """Draw S and F. Return the residual sum of squares at the draw, which counts only if there is noise."""
    regressors = np.hstack(
        [model.design.matrix, model.weights(state.scores) + model.design.matrix @ state.fixed_scores]
    )
    if not isinstance(evidence, DenseEvidence):
        columns, explained = _draw_banded(model, evidence, state, regressors, rng)
    elif model.design.varies:
        columns, explained = _draw_with_channels(model, evidence, state, regressors, rng)
    else:
        columns, explained = _draw_by_modes(model, evidence, state, regressors, evidence.modes.linear, rng)
    state.smooth, state.loadings = np.hsplit(columns, [len(state.fixed_scores)])
    return max(evidence.squares - explained, 1e-9 * evidence.squares)


def _draw_banded(
    model: FactorModel, evidence: Evidence, state: FactorState, regressors: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, float]:
    """All the columns at once, and the sum of squares that they explain.

    Their precision is the sum over visits of G x (w w'), plus the priors'. Ordered by spline, that is banded.
    """
    noise_variance, (splines, size) = state.noise_sd**2, (model.basis.size, regressors.shape[1])
    of_bend, of_mass = model.column_precisions(state)
    scatter = scatter_by_pattern(evidence.pattern, regressors, len(evidence.gram))
    # A row for each entry of G's bands, and a column for each pair of regressors.
    table = (evidence.gram.T @ scatter.astype(evidence.gram.dtype, copy=False)).astype(float) / noise_variance
    diagonal = np.diag(packed_positions(size))
    table[:, diagonal] += model.penalty_bands @ np.array([of_bend, of_mass])
    table[::BANDS, diagonal] *= 1 + 10 * np.finfo(evidence.gram.dtype).eps
    factor, failed = lapack.dpbtrf(np.append(table, 0).take(_band_index(splines, size)).T, lower=1, overwrite_ab=1)
    if failed:
        raise EngineError(BROKE_DOWN)
    linear = (evidence.linear.T @ regressors).ravel() / noise_variance
    whitened = lapack.dtbtrs(factor, linear, uplo="L")[0] + rng.standard_normal(len(linear))
    columns = lapack.dtbtrs(factor, whitened, uplo="L", trans="T")[0].reshape(splines, size)
    # |whitened|^2 is the columns' square under the whole precision, of which the priors' part is not the data's.
    of_priors = of_bend @ roughness(columns, model.bend) + of_mass @ roughness(columns, model.mass)
    return columns, float(noise_variance * (2 * linear @ columns.ravel() - whitened @ whitened + of_priors))


@lru_cache(maxsize=2)
def _band_index(splines: int, size: int) -> IntArray:
    """Where LAPACK's band storage, transposed, finds its entries in a flat (bands, packed) table; -1 for none."""
    spline, column, below = np.ogrid[:splines, :size, : BANDS * size]
    band, other = np.divmod(column + below, size)
    index = (spline * BANDS + band) * (size * (size + 1) // 2) + packed_positions(size)[column, other]
    return np.where(band < BANDS, index, -1).reshape(splines * size, -1)


def _draw_with_channels(
    model: FactorModel, evidence: DenseEvidence, state: FactorState, regressors: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, float]:
    """Two Gibbs steps, and the sum of squares explained. Each visit has its own pattern.

    The many columns of channel 0 are swept by modes, given the others. Those others are few, but may be nearly
    collinear with the coefficient functions, so they are then drawn in one piece with all of S.
    """
    splines, channel, columns = model.basis.size, model.channel, np.hstack([state.smooth, state.loadings])

    def pull_without(kept: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The curves c of the `kept` columns, and h - G c."""
        curves = regressors[:, kept] @ model.design.stack(columns[:, kept], channel[kept]).T
        return curves, evidence.linear - multiply(evidence.gram, evidence.pattern, curves)

    linear = pull_without(channel > 0)[1][:, :splines] @ evidence.modes.functions
    columns[:, channel == 0] = _draw_by_modes(model, evidence, state, regressors, linear, rng)[0]
    drawn = (channel > 0) | (np.arange(len(channel)) < len(state.fixed_scores))
    pull = pull_without(~drawn)[1].reshape(len(regressors), -1, splines)
    linear = np.einsum("vj,vjs->js", regressors[:, drawn], pull[:, channel[drawn]]).ravel()
    precision = _joint_precision(model, evidence, state, regressors, np.flatnonzero(drawn))
    try:
        columns[:, drawn] = draw_normal(precision, linear / state.noise_sd**2, rng).reshape(-1, splines).T
    except np.linalg.LinAlgError:
        raise EngineError(BROKE_DOWN) from None
    curves, pull = pull_without(channel >= 0)
    return columns, float(np.vdot(curves, evidence.linear + pull))


def _joint_precision(
    model: FactorModel, evidence: DenseEvidence, state: FactorState, regressors: FloatArray, drawn: IntArray
) -> FloatArray:
    """The lower blocks of that of the `drawn` columns: the sum over visits of (w w') x G, and the priors."""
    splines, channel, weights = model.basis.size, model.channel[drawn], regressors[:, drawn] / state.noise_sd
    first, second = np.tril_indices(len(drawn))
    precision = np.zeros((len(drawn), splines, len(drawn), splines))
    for (a, b), gram in evidence.by_channels.items():
        for swapped in {False, a != b}:
            pairs = (channel[first] == (b if swapped else a)) & (channel[second] == (a if swapped else b))
            blocks = ((weights[:, first[pairs]] * weights[:, second[pairs]]).T @ gram).reshape(-1, splines, splines)
            precision[first[pairs], :, second[pairs]] = blocks.mT if swapped else blocks
    for own, (of_bend, of_mass) in enumerate(np.array(model.column_precisions(state))[:, drawn].T):
        precision[own, :, own] += of_bend * model.bend + of_mass * model.mass
    return precision.reshape(len(drawn) * splines, -1)


def _draw_by_modes(
    model: FactorModel,
    evidence: DenseEvidence,
    state: FactorState,
    regressors: FloatArray,
    linear: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, float]:
    """A Gibbs sweep over the modes, each drawn in all the columns of channel 0; and the sum of squares explained.

    A remainder fills the precision, and its Cholesky factor would cost too much. But in the modes it is nearly
    block diagonal, so that a sweep is nearly a joint draw. The sum is given as 0 without noise, or with other channels.
    """
    modes, own = evidence.modes, np.flatnonzero(model.channel == 0)
    weights = state.noise_sd**2 * np.array(model.column_precisions(state)).take(own, axis=1)
    regressors = regressors.take(own, axis=1) if model.design.varies else regressors
    scatter = scatter_by_pattern(evidence.pattern, regressors, len(evidence.gram))
    blocks = (modes.diagonals @ scatter).take(packed_positions(regressors.shape[1]), axis=1)
    columns = modes.inverse @ np.hstack([state.smooth, state.loadings]).take(own, axis=1)
    noise = state.noise_sd * rng.standard_normal((len(columns), regressors.shape[1]))
    # G meets the regressors only through each pattern's scatter, so a few rows stand for all its visits.
    pattern, rows = fewest_rows(evidence.pattern, regressors, scatter)
    data, pull = (modes.gram, pattern, in_lines(rows @ columns.T, modes.gram.dtype)), linear.T @ regressors
    _sweep_modes(data, np.ascontiguousarray(rows.T), pull, (modes.penalties, weights), blocks, noise, columns)
    if not np.isfinite(columns).all():
        raise EngineError(BROKE_DOWN)
    is_wanted = evidence.observations and not model.design.varies
    return modes.functions @ columns, 2 * np.vdot(pull, columns) - _squares(data) if is_wanted else 0.0


#: `Modes.gram`; and some rows' patterns and curves, the latter in whole lines.
InModes = tuple[FloatArray, IntArray, FloatArray]


@inlined
def _row_times_curve(data: InModes, mode: int, v: int) -> Any:
    """In lanes, whose sum is that mode's entry of G c."""
    gram, pattern, curves = data
    found = load_line(gram, (mode, pattern[v], 0)) * load_line(curves, (v, 0))
    for start in range(LINE // curves.itemsize, curves.shape[1], LINE // curves.itemsize):
        found += load_line(gram, (mode, pattern[v], start)) * load_line(curves, (v, start))
    return found


@kernel
def _squares(data: InModes) -> float:
    """The sum of c'G c."""
    found, curves = 0.0, data[2]
    for mode in range(len(data[0])):
        for v in range(len(curves)):
            found += float(total(_row_times_curve(data, mode, v))) * curves[v, mode]
    return found


@kernel
def _sweep_modes(
    data: InModes,
    regressors: FloatArray,
    pull: FloatArray,
    priors: tuple[FloatArray, FloatArray],
    blocks: FloatArray,
    noise: FloatArray,
    columns: FloatArray,
) -> None:
    """Draw each row of `columns` in turn, keeping the curves up to date. `regressors` has a column for each of those.

    Precisions are relative to the noise's. `blocks` has the data's for each row. The priors are two penalty matrices,
    and each column's weight on them. The data's `pull`, the sum over visits of h w', has a row for each mode.
    """
    (penalties, weights), (modes, size), curves = priors, columns.shape, data[2]
    slope, values = np.empty(size), np.empty(len(curves))
    for mode in range(modes):
        # The log posterior's slope in this row: the pull, less the sum over visits of w G c and the priors' part.
        for v in range(len(curves)):
            values[v] = total(_row_times_curve(data, mode, v))
        for k in range(size):
            own = pull[mode, k]
            for v in range(len(curves)):
                own -= values[v] * regressors[k, v]
            slope[k] = own
        for row in range(2):
            for k in range(size):
                blocks[mode, k, k] += weights[row, k] * abs(penalties[row, mode, mode])
            for j in range(modes):
                for k in range(size):
                    slope[k] -= weights[row, k] * penalties[row, mode, j] * columns[j, k]
        step = solve_with_noise(blocks[mode], slope, noise[mode])
        for v in range(len(curves)):
            values[v] = 0.0
        for k in range(size):
            own = columns[mode, k] = columns[mode, k] + step[k]
            for v in range(len(curves)):
                values[v] += regressors[k, v] * own
        for v in range(len(curves)):
            curves[v, mode] = values[v]

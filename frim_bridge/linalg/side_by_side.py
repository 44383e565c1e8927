"""The recursions of `state_space` for eight visits at once.

Each step waits for the one before, so a visit with few columns leaves the processor mostly idle. The covariances are
cheaper to find again than to fetch, so each kernel makes its own.
"""

from typing import Any

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.jit import inlined, kernel
from frim_bridge.kernels.lanes import FACTORS, LANES, at_least, following, gather, load, repeat, scatter, store

#: The decays and the shocks of `Steps`, and the scales and the weights of `Filter`.
Parts = tuple[FloatArray, FloatArray, FloatArray, FloatArray]
TINY = 1e-300


@inlined
def _step_to(parts: Parts, v: Any, t: int) -> Any:
    """(a, e, c), (q0, q11, q12, q22) and the weight, at point t of the visits v."""
    decay, shock, scales, weight = parts
    rough, smooth = gather(scales, v, (0,)) * gather(shock, v, (t, 0)), gather(scales, v, (1,))
    q11, q12, q22 = gather(shock, v, (t, 1)), gather(shock, v, (t, 2)), gather(shock, v, (t, 3))
    fades = gather(decay, v, (t, 0)), gather(decay, v, (t, 1)), gather(decay, v, (t, 2))
    return fades, (rough, smooth * q11, smooth * q12, smooth * q22), gather(weight, v, (t,))


@inlined
def _predicted(covariance: Any, step: Any) -> Any:
    """The state's covariance P after a point, from that after the one before; and the point's (m0, m1, m2, f).

    Given the earlier points, m is the state's covariance with the remainder, and f the observation's precision.
    """
    (p00, p01, p02, p11, p12, p22), ((a, e, c), (q0, q11, q12, q22), weight) = covariance, step
    # P <- T P T' + Q
    p11, p12, p22 = e * e * p11 + q11, e * (c * p11 + e * p12) + q12, c * c * p11 + 2 * c * e * p12 + e * e * p22 + q22
    p00, p01, p02 = a * a * p00 + q0, a * e * p01, a * (c * p01 + e * p02)
    # P <- P - f m m', with m = P z for z = (1, 0, 1)
    m0, m1, m2 = p00 + p02, p01 + p12, p02 + p22
    f = weight / (1 + weight * at_least(m0 + m2, 0))
    p00, p01, p02 = p00 - m0 * m0 * f, p01 - m0 * m1 * f, p02 - m0 * m2 * f
    return (p00, p01, p02, p11 - m1 * m1 * f, p12 - m1 * m2 * f, p22 - m2 * m2 * f), (m0, m1, m2, f)


@inlined
def _innovation(value: Any, states: FloatArray, k: int, fades: Any, gains: Any) -> Any:
    """The error of predicting column k's `value`. Its state moves on."""
    (a, e, c), (m0, m1, m2, f), drive = fades, gains, load(states, (k, 1))
    rough, smooth = a * load(states, (k, 0)), c * drive + e * load(states, (k, 2))
    error = value - rough - smooth
    store(states, (k, 0), rough + f * m0 * error)
    store(states, (k, 1), e * drive + f * m1 * error)
    store(states, (k, 2), smooth + f * m2 * error)
    return error


@inlined
def _clear(room: FloatArray) -> Any:
    """Also give a symmetric matrix of zeros."""
    zero = repeat(0.0)
    for a in range(room.shape[0]):
        for b in range(room.shape[1]):
            store(room, (a, b), zero)
    return zero, zero, zero, zero, zero, zero


@kernel
def gains(parts: Parts, out: FloatArray) -> None:
    """Fill `out`, (visits, points, 4), with each point's m and f."""
    zero = repeat(0.0)
    for start in range(0, len(out), LANES):
        v, covariance = following(start, len(out)), (zero, zero, zero, zero, zero, zero)
        for t in range(out.shape[1]):
            covariance, found = _predicted(covariance, _step_to(parts, v, t))
            for k in range(4):
                scatter(out, v, (t, k), found[k])


@kernel
def products(parts: Parts, functions: FloatArray, data: FloatArray, room: FloatArray, out: FloatArray) -> FloatArray:
    """Fill `out`, (k, k, visits), with C'V^-1 C. Give each visit's log det V^-1.

    C has the `functions` and then the `data`. `room` is (k, k + 4), with the states, the error and the sums of each.
    """
    (visits, points), count, size = parts[3].shape, functions.shape[2], len(out)
    determinants = np.zeros(out.shape[2])
    for start in range(0, visits, LANES):
        v, covariance, product = following(start, visits), _clear(room), repeat(1.0)
        for t in range(points):
            step = _step_to(parts, v, t)
            covariance, found = _predicted(covariance, step)
            for k in range(size):
                value = gather(functions, v, (t, k)) if k < count else gather(data, v, (t, k - count))
                error = _innovation(value, room, k, step[0], found)
                store(room, (k, 3), error)
                error *= found[3]
                for j in range(k + 1):
                    store(room, (k, 4 + j), load(room, (k, 4 + j)) + error * load(room, (j, 3)))
            # A missing point has a factor of 1.
            product *= found[3] + (1 - step[2] / at_least(step[2], TINY))
            if t % FACTORS == FACTORS - 1 or t == points - 1:
                store(room, (0, 3), product)
                for lane in range(LANES):
                    determinants[start + lane] += np.log(room[0, 3, lane])
                product = repeat(1.0)
        for k in range(size):
            for j in range(k + 1):
                store(out, (k, j, start), load(room, (k, 4 + j)))
                store(out, (j, k, start), load(room, (k, 4 + j)))
    return determinants


@kernel
def smooth(
    parts: Parts,
    columns: tuple[FloatArray, FloatArray, FloatArray],
    rooms: tuple[FloatArray, FloatArray, FloatArray],
    out: FloatArray,
) -> None:
    """Fill `out`, (visits / 8, points, 8, lanes), with what `Smoothed` has of these `Columns`.

    The `rooms` are for each point's gains and errors, each column's state, and each function's weights and value.
    """
    (visits, points), (functions, weights, data), (passed, states, own) = parts[3].shape, columns, rooms
    count, size, zero = weights.shape[1], weights.shape[2], repeat(0.0)
    for block in range(len(out)):
        v, covariance = following(block * LANES, visits), _clear(states)
        for j in range(count):
            for k in range(size):
                store(own, (k, j), gather(weights, v, (j, k)))
        for t in range(points):
            step = _step_to(parts, v, t)
            covariance, found = _predicted(covariance, step)
            for k in range(4):
                store(passed, (t, k), found[k])
            for j in range(count):
                store(own, (size, j), gather(functions, v, (t, j)))
            for k in range(size):
                value = gather(data, v, (t, k)) if k < data.shape[2] else zero
                for j in range(count):
                    value += load(own, (k, j)) * load(own, (size, j))
                store(passed, (t, 4 + k), _innovation(value, states, k, step[0], found))
        n00, n01, n02, n11, n12, n22 = _clear(states)
        for t in range(points - 1, -1, -1):
            (a, e, c), (q0, q11, q12, q22), weight = _step_to(parts, v, t)
            m0, m1, m2, f = load(passed, (t, 0)), load(passed, (t, 1)), load(passed, (t, 2)), load(passed, (t, 3))
            # The squares are r'Q r, where r <- T'(r + z f (error - m'r)). The first column comes last.
            rough = smoothed = others = surprise = zero
            for k in range(size - 1, -1, -1):
                r0, r1, r2 = load(states, (k, 0)), load(states, (k, 1)), load(states, (k, 2))
                others += surprise * surprise
                surprise = load(passed, (t, 4 + k)) - m0 * r0 - m1 * r1 - m2 * r2
                r0, r2 = r0 + f * surprise, r2 + f * surprise
                rough, smoothed = rough + r0 * r0, smoothed + r1 * (q11 * r1 + 2 * q12 * r2) + q22 * r2 * r2
                store(states, (k, 0), a * r0)
                store(states, (k, 1), e * r1 + c * r2)
                store(states, (k, 2), e * r2)
            # The degrees are tr(N Q), where N <- f z z' + (I - f z m') N (I - f m z').
            g0, g1, g2 = n00 * m0 + n01 * m1 + n02 * m2, n01 * m0 + n11 * m1 + n12 * m2, n02 * m0 + n12 * m1 + n22 * m2
            later, kept = m0 * g0 + m1 * g1 + m2 * g2, 1 - f * (m0 + m2)
            point, per_weight = f + f * f * later, 1 / at_least(weight, TINY)
            n00, n01, n02 = n00 - 2 * f * g0 + point, n01 - f * g1, n02 - f * (g0 + g2) + point
            n12, n22 = n12 - f * g1, n22 - 2 * f * g2 + point
            squares = q0 * rough, smoothed, f * f * (others + surprise * surprise) * per_weight
            degrees = q0 * n00, q11 * n11 + 2 * q12 * n12 + q22 * n22, point * per_weight
            variance = at_least(kept * (m0 + m2 - kept * later), 0) + kept * kept * others
            results = (*squares, *degrees, kept * surprise, variance)
            for k in range(len(results)):
                store(out, (block, t, k), results[k])
            # N <- T' N T
            n11, n12, n22 = e * e * n11 + 2 * e * c * n12 + c * c * n22, e * (e * n12 + c * n22), e * e * n22
            n00, n01, n02 = a * a * n00, a * (e * n01 + c * n02), a * e * n02

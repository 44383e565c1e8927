"""One Hamiltonian Monte Carlo update of each subject's scores, given the variances.

In the coordinates z that standardise the normal approximation, the potential is |z|^2 / 2 plus a small
remainder. The first part's flow is a rotation, which is done exactly; the remainder gives the kicks
(Shahbaba, Lan, Johnson and Neal 2014). A quarter turn would be an independent draw if there were no remainder.
"""

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.kernels.jit import borrowing_kernel, inlined
from frim_bridge.linalg.elimination import Factor, at, color, whiten
from frim_bridge.stages.scores.likelihood import Likelihood, Room, evaluate


@inlined
def turn(rng: np.random.Generator) -> float:
    """The angle of a whole path. Slightly over a quarter turn offsets the autocorrelation that rejections bring."""
    return float(np.pi * (0.45 + 0.2 * rng.random()))


@borrowing_kernel
def sweep(
    data: Likelihood,
    factor: Factor,
    center: FloatArray,
    prior: FloatArray,
    offsets: IntArray,
    state: tuple[FloatArray, FloatArray, FloatArray],
    known: tuple[FloatArray, BoolArray],
    subjects: IntArray,
    steps: IntArray,
    rates: FloatArray,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """Update `state` (flat z and scores; each subject's log-likelihood) for `subjects`, and set their `rates`.

    `prior` has each score's precision, and `steps` each subject's number of leapfrog steps. `known` has the flat
    gradient, and for which subjects it stands. Afterwards it stands for all of `subjects`.
    """
    (all_z, all_scores, values), (all_gradient, has_gradient), path = state, known, room.path
    for i in subjects:
        start, n = at(offsets[i]), at(offsets[i + 1] - offsets[i])
        z, scores, gradient = room.flat[0, :n], room.flat[1, :n], room.flat[2, :n]
        momentum, force = room.flat[3, :n], room.flat[4, :n]
        precision, middle = prior[start : start + n], center[start : start + n]
        if not has_gradient[i]:
            evaluate(data, i, all_scores[start : start + n], all_gradient[start : start + n], room)
        value = gain = values[i]
        for k in range(n):
            z[k], scores[k], gradient[k] = all_z[start + k], all_scores[start + k], all_gradient[start + k]
            momentum[k] = rng.standard_normal()
            gain -= (momentum[k] ** 2 + precision[k] * scores[k] ** 2) / 2
        gain = -gain
        angle = turn(rng) / steps[i]
        cosine, sine, kick = np.cos(angle), np.sin(angle), np.tan(angle / 2)
        for step in range(steps[i] + 1):
            if step:
                for k in range(n):
                    z[k], momentum[k] = cosine * z[k] + sine * momentum[k], cosine * momentum[k] - sine * z[k]
                    scores[k] = middle[k] + z[k]
                color(factor, i, scores, path)
                value = evaluate(data, i, scores, gradient, room)
            for k in range(n):
                force[k] = gradient[k] - precision[k] * scores[k]
            whiten(factor, i, force, path)
            length = 2 * kick if 0 < step < steps[i] else kick
            for k in range(n):
                momentum[k] += length * (force[k] + z[k])
        gain += value
        for k in range(n):
            gain -= (momentum[k] ** 2 + precision[k] * scores[k] ** 2) / 2
        rates[i] = np.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
        if rng.random() < rates[i]:
            values[i] = value
            for k in range(n):
                all_z[start + k], all_scores[start + k], all_gradient[start + k] = z[k], scores[k], gradient[k]

"""One Hamiltonian Monte Carlo update of each subject's scores, given the variances.

In the coordinates z that standardise the normal approximation, the potential is |z|^2 / 2 plus a small
remainder. The first part's flow is a rotation, which is done exactly; the remainder gives the kicks
(Shahbaba, Lan, Johnson and Neal 2014). A quarter turn would be an independent draw if there were no remainder.
"""

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg.elimination import Factor, color, whiten
from frim_bridge.runtimes.jit import kernel
from frim_bridge.stages.scores.likelihood import Likelihood, evaluate


@kernel
def sweep(
    data: Likelihood,
    factor: Factor,
    center: FloatArray,
    prior: FloatArray,
    offsets: IntArray,
    state: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    steps: IntArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Update `state` (flat z, scores and gradient; each subject's log-likelihood). Return the acceptance rates.

    `prior` has each score's precision, and `steps` each subject's number of leapfrog steps.
    """
    all_z, all_scores, all_gradient, values = state
    largest = 0
    for i in range(len(values)):
        largest = max(largest, offsets[i + 1] - offsets[i])
    buffers, rates = np.empty((5, largest)), np.empty(len(values))
    path = np.empty(factor.visits.shape[1])
    work, weights = np.empty(data.functions.shape[2], np.float32), np.empty(data.functions.shape[1], np.float32)
    for i in range(len(values)):
        start, n = offsets[i], offsets[i + 1] - offsets[i]
        z, scores, gradient, momentum = buffers[0, :n], buffers[1, :n], buffers[2, :n], buffers[3, :n]
        force = buffers[4, :n]
        precision, middle = prior[start : start + n], center[start : start + n]
        value = gain = values[i]
        for k in range(n):
            z[k], scores[k], gradient[k] = all_z[start + k], all_scores[start + k], all_gradient[start + k]
            momentum[k] = rng.standard_normal()
            gain -= (momentum[k] ** 2 + precision[k] * scores[k] ** 2) / 2
        gain = -gain
        # Slightly over a quarter turn offsets the autocorrelation that rejections bring.
        angle = np.pi * (0.45 + 0.2 * rng.random()) / steps[i]
        cosine, sine, kick = np.cos(angle), np.sin(angle), np.tan(angle / 2)
        for step in range(steps[i] + 1):
            if step:
                for k in range(n):
                    z[k], momentum[k] = cosine * z[k] + sine * momentum[k], cosine * momentum[k] - sine * z[k]
                    scores[k] = middle[k] + z[k]
                color(factor, i, scores, path)
                value = evaluate(data, i, scores, gradient, work, weights)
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
                all_z[start + k], all_scores[start + k], all_gradient[start + k] = (
                    z[k],
                    scores[k],
                    gradient[k],
                )
    return rates

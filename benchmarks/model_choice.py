"""How often `compare_models` ranks the true one of two models first, and by how many standard errors.

    python -m benchmarks.model_choice [PAIR ...] [--replicates N]

The curves are Gaussian processes. A strong slope is three times the weak one. With a needless slope, the larger model
holds the true one, so neither should win by much.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks import mixed_curves
from benchmarks.journal import Found, code_digest, journaled, markdown
from frim_bridge.system.files import cache_folder

#: The model of `mixed_curves`, and how the true fit and the other differ from `y ~ group + x` at the defaults.
PAIRS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "covariate": ("intercepts", {}, {"formula": "y ~ group"}),
    "strong slope": ("slope", {"formula": "y ~ group + x + (x | id)"}, {}),
    "weak slope": ("slope", {"formula": "y ~ group + x + (x | id)"}, {}),
    "sessions": ("sessions", {"formula": "y ~ group + x + (1 | id/session)"}, {}),
    "remainder": ("intercepts", {}, {"residuals": "independent", "components": (4, 2)}),
    "needless slope": ("intercepts", {}, {"formula": "y ~ group + x + (x | id)"}),
}


def fits_of(pair: str, seed: int, subjects: int = 15) -> dict[str, fb.Fit]:
    model, true, other = PAIRS[pair]
    simulated = mixed_curves.simulate(mixed_curves.Design(model, subjects, trials=6, points=30), seed)
    data = simulated.data
    if pair == "strong slope":
        data["y"] += 2 * data["x"] * simulated.effects["subject", "x"][data["id"] - 1, data.index % 30]
    options = {"formula": "y ~ group + x", "data": data, "visit": ["session", "trial"], "bins": fb.Bins(centers=15)}
    options |= {"sampling": fb.Sampling(100, 20, 1), "engine": "native", "seed": seed, "n_jobs": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return {"other": fb.frim(**options | other), "true": fb.frim(**options | true)}


def replicate(pair: str, seed: int) -> Found:
    """By how many standard errors the true model leads."""
    second = fb.compare_models(fits_of(pair, seed), seed=seed).iloc[1]
    return {"lead": float(second["difference"] / second["difference_se"] * (1 if second["model"] == "other" else -1))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pairs", nargs="*", default=list(PAIRS), metavar="PAIR")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--journal", type=Path, default=cache_folder() / "model_choice.jsonl")
    given = parser.parse_args()
    tasks = [(pair, seed) for seed in range(given.replicates) for pair in given.pairs]
    leads = journaled(replicate, tasks, given.journal, code_digest("model_choice", "mixed_curves"))["lead"]
    rows = [
        [pair, np.sum(own > 0), np.sum(own > 2), np.sum(own < -2), f"{np.median(own):.1f}"]
        for pair, own in zip(given.pairs, leads.to_numpy().reshape(given.replicates, -1).T, strict=True)
    ]
    print(markdown(pd.DataFrame(rows, columns=["pair", "true first", "by 2 SEs", "other by 2 SEs", "median lead"])))


if __name__ == "__main__":
    main()

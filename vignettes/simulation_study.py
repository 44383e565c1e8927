# %% [markdown]
# # The simulation study
#
# Coverage of 95% intervals in the paper's four tables: its published figure, our `paper` method, and our
# `calibrated` method. Scores are drawn afresh in each replicate. Brackets hold the Monte Carlo error.
#
# The tables come from the results in `study/`. [Coverage](../docs/coverage.md#the-papers-designs) has the commands
# that made them, and a summary.

# %%
from pathlib import Path

import pandas as pd
import plotnine as p9

import frim_bridge as fb

checkout = Path()  # of frim-bridge, which has the recorded results

# %% tags=["remove-cell"]
import script

script.start("study")
checkout = script.CHECKOUT

# %%
folder = checkout / "vignettes/study"


def results(*names: str) -> pd.DataFrame:
    table = pd.concat([pd.read_csv(folder / name / "coverage.csv") for name in names], ignore_index=True)
    table["fit"] = table["method"] + table["components"].map({"true": "", "default": ", default"})
    return table.assign(text=table["coverage"].map("{:.3f}".format) + table["mc_error"].map(" ({:.3f})".format))


study = results("small-gaussian", "small-binomial", "gaussian", "binomial")
pointwise = study[study["band"] == "pointwise"]

# %% [markdown]
# ## The paper's four tables
#
# The total random effect; in the table of missing data, inside the gaps. `paper` and `calibrated` have the true
# numbers of components, and `calibrated, default` chooses them itself.

# %%
usual = {"subjects": 1000, "missing": 0, "visits": 10, "width": 0.05}
for varied in usual:
    others = {name: value for name, value in usual.items() if name != varied}
    rows = pointwise.dropna(subset="published")
    rows = rows[(rows[list(others)] == pd.Series(others)).all(axis=1) & (rows[varied] > 0)]
    rows = rows.assign(published=rows["published"].map("{:.3f}".format))
    table = rows.pivot(index=["family", "case", varied, "replicates", "published"], columns="fit", values="text")
    print(f"\nBy {varied}")
    print(table[["paper", "calibrated", "calibrated, default"]].reset_index().astype({varied: str}))

# %% [markdown]
# ## The intervals that the paper does not evaluate
#
# Each point is one of the 40 designs. A replicate has only one coefficient function, so those points scatter widely.

# %%
shown = study[study["interval"] != "gaps"].assign(subjects=lambda t: pd.Categorical(t["subjects"]))
plot = (
    p9.ggplot(shown, p9.aes("fit", "coverage", color="subjects"))
    + p9.geom_hline(yintercept=0.95, color="red")
    + p9.geom_jitter(width=0.25, height=0, size=1, random_state=1)
    + p9.facet_grid("band", "interval", scales="free_y")
    + p9.theme_bw()
    + p9.theme(figure_size=(10, 6), axis_text_x=p9.element_text(rotation=30, ha="right"))
    + p9.labs(x="")
)
plot.show()

# %% [markdown]
# ## Designs of our own

# %%
own = results("own").query("fit == 'calibrated, default'")
design = ["family", "case", "subjects", "visits", "covariates", "irregular", "replicates"]
for band in ("pointwise", "simultaneous"):
    print(f"\n{band}")
    print(own[own["band"] == band].pivot(index=design, columns="interval", values="text").reset_index())

# %% [markdown]
# ## 100 subjects: the spread over draws of the scores
#
# The paper keeps one draw of the scores through all its replicates. With 100 subjects, coverage depends on that
# draw, since the scores' chance mean leaks into the coefficient function. Here are eight draws for each design,
# under the paper's method.

# %%
draws = results("fixed-scores").query("interval == 'total' and band == 'pointwise'")
published = pointwise.query("subjects == 100").groupby(["family", "case"])["published"].max()
print(draws.groupby(["family", "case"])["coverage"].agg(["min", "median", "max"]).join(published).reset_index())

# %% [markdown]
# ## The paper's boxplots
#
# Binary data, case 2, with the scores fixed. At each point, a box shows the spread over subjects of the coverage
# of their visits' total random effects. These come from six replicates each, run here, so the boxes are wider
# than those of the paper, which has 100. The calibrated 95% is an average over draws of the scores: for one draw of
# 100 subjects it can fall short at some points.

# %%
boxes, sampling = [], fb.Sampling(draws=400, warmup=30, chains=1)
for subjects in (100, 500, 1000):
    for seed in range(6):
        simulation = fb.simulate(subjects, 10, family="binomial", case=2, seed=seed, score_seed=1)
        for method in ("paper", "calibrated"):
            options = {"components": (4, 4), "sampling": sampling, "engine": "native", "seed": seed}
            fit = fb.frim("y ~ 1", simulation.curves, family="binomial", bins=fb.Bins(0.05), method=method, **options)
            at = simulation.curves.grid[[0, *range(9, 100, 10)]]
            bands = fit.random_effects(subjects=range(1, min(subjects, 100) + 1), at=at).merge(simulation.truth(at=at))
            boxes.append(
                bands.assign(
                    covered=bands["truth"].between(bands["lower"], bands["upper"]),
                    method=method,
                    subjects=subjects,
                )
            )
coverage = pd.concat(boxes).groupby(["method", "subjects", "subject", "s"], as_index=False)["covered"].mean()
plot = (
    p9.ggplot(coverage, p9.aes("s", "covered", group="s"))
    + p9.geom_boxplot(outlier_size=0.3)
    + p9.geom_hline(yintercept=0.95, color="red")
    + p9.facet_grid("method", "subjects")
    + p9.theme_bw()
    + p9.theme(figure_size=(10, 5))
    + p9.labs(y="coverage")
)
plot.show()

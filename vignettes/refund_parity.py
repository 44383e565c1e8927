# %% [markdown]
# # Parity with refund
#
# `fb.mfpca_face` takes the arguments of `refund::mfpca.face` and gives its results, from R or natively.
# Without refund (`frim setup` installs it), this page compares with its recorded answer instead.

# %%
from pathlib import Path

import numpy as np
import pandas as pd
import plotnine as p9

import frim_bridge as fb

checkout = Path()  # of frim-bridge, which has the recorded answer

# %% tags=["remove-cell"]
import script

script.start("parity")
checkout = script.CHECKOUT

# %%
recorded = np.load(checkout / "tests/parity/answers/mfpca-contiguous-gaps.npz")
arguments = recorded["Y"], recorded["id"], recorded["visit"]
ours = fb.mfpca_face(*arguments, engine="native")
try:
    live = fb.mfpca_face(*arguments, engine="refund")
    source, fitted, functions = "refund, live", live.Yhat, live.efunctions
except fb.EngineError:
    source, fitted = "refund, recorded", recorded["Yhat"]
    functions = {level: recorded[f"efunctions.{level}"] for level in ours.npc}

print(ours.npc, f"components; {np.isnan(recorded['Y']).mean():.0%} of the values are missing")
print(f"Against {source}, Yhat differs by at most {np.abs(ours.Yhat - fitted).max() / fitted.std():.1e} of its SD.")

# %% [markdown]
# The lines are the native eigenfunctions, and the points are refund's.

# %%
grid = np.linspace(0, 1, fitted.shape[1])
table = pd.concat(
    pd.DataFrame({"s": grid, "native": ours.efunctions[level][:, k], "refund": functions[level][:, k]}).assign(
        level=level, k=k + 1
    )
    for level in functions
    for k in range(3)
)
plot = (
    p9.ggplot(table, p9.aes("s", "native"))
    + p9.geom_line()
    + p9.geom_point(p9.aes(y="refund"), color="red", size=0.6)
    + p9.facet_grid("level", "k")
    + p9.labs(y="")
    + p9.theme_bw()
    + p9.theme(figure_size=(9, 4))
)
plot.show()

# %% [markdown]
# ## The whole pipeline, on your own data
#
# `fb.compare_engines`, or `frim parity`, runs each stage on the best reference engine installed and natively,
# from the same input.

# %%
data = fb.simulate(60, (2, 5), 60, case=2, covariates=True, missing=0.2, seed=1).data
try:
    print(fb.compare_engines("y ~ x + z", data, components=(4, 4)))
except fb.EngineError as error:
    print(error)

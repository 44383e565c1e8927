"""An unbalanced design at 8 points, and what R's clubSandwich says of the regression at each."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.parity.cases import ANSWERS

RECORDED = ANSWERS / "clubsandwich.csv"
FORMULA = "y ~ g + age + dose"
SCRIPT = f"""
d <- read.csv("data.csv")
found <- lapply(split(d, d$time), function(own) {{
  test <- clubSandwich::coef_test(lm({FORMULA}, own), vcov = "CR2", cluster = own$id, test = "Satterthwaite")
  data.frame(time = own$time[1], term = rownames(test), mean = test$beta, sd = test$SE, degrees = test$df_Satt)
}})
write.csv(cbind(do.call(rbind, found), version = format(packageVersion("clubSandwich"))), row.names = FALSE)
"""


def table():
    """11 subjects with 1 to 5 visits. Nothing is drawn, so the values outlast a change of NumPy's streams."""
    subject = np.repeat(np.arange(11), [1, 5, 2, 3, 4, 2, 5, 1, 3, 2, 4])
    visit = np.arange(len(subject))
    columns = {"id": subject, "visit": visit, "g": np.array(list("aabcb"))[subject % 5], "age": 50 + subject**2 % 13}
    data = pd.DataFrame(columns | {"dose": visit**2 % 7}).merge(pd.DataFrame({"time": np.arange(8.0)}), how="cross")
    return data.assign(y=np.sin(data.index.to_numpy() ** 2.0) + np.cos(data["id"] ** 2 + data["time"] / 3))


def record():
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder) / "data.csv")
        (Path(folder) / "ask.R").write_text(SCRIPT)
        RECORDED.write_bytes(subprocess.run(["Rscript", "ask.R"], cwd=folder, check=True, capture_output=True).stdout)

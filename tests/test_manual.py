"""The README's examples and every vignette run, and the manual's links and references hold."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import frim_bridge as fb
from benchmarks.mixed_curves import Design, simulate
from frim_bridge import cli
from tests.support import run_frim

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()


def test_the_readmes_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", README, re.DOTALL):
        exec(block, namespace)
    assert isinstance(namespace["fit"], fb.Fit)
    commands = re.findall(r"^frim (fit .*)", README.replace("\\\n", ""), re.MULTILINE)
    assert commands
    for line in commands:
        result = run_frim(*shlex.split(line))
        assert result.returncode == 0, result.stderr


def test_the_demo(tmp_path):
    result = run_frim("demo", cwd=tmp_path)
    assert result.returncode == 0 and (tmp_path / "frim-demo/report.html").exists()
    assert 90 < float(re.search(r"hold ([\d.]+)%", result.stdout)[1]) < 99


def write_made_up_week(folder):
    curves = fb.simulate(12, 7, 1440, case=3, missing=0.2, score_sd=0.5, mean_shift=4, seed=1).curves
    day = curves.visit_labels.to_numpy() + 1
    keys = pd.DataFrame({"SEQN": curves.subject, "PAXDAYM": day, "PAXDAYWM": day % 7 + 1})
    moving = np.random.default_rng(1).random(curves.values.shape) < 0.7
    minutes = pd.DataFrame(np.exp(curves.values).round() * moving, columns=np.arange(1, 1441)).add_prefix("min_")
    keys.join(minutes).to_csv(folder / "nhanes_1440_PAXMTSM.csv", index=False)
    people = {"SEQN": range(12), "gender": ["Female", "Male"] * 6, "age_in_years_at_screening": range(60, 72)}
    pd.DataFrame(people).to_csv(folder / "subject-info.csv", index=False)


def write_made_up_trials(folder):
    data = simulate(Design("session slopes", 5, trials=3, points=20), 1).data
    data = data.assign(cs=data["x"], time=(19 * data["time"]).round().astype(int) + 1)
    trials = data.pivot(index=["id", "session", "trial", "cs"], columns="time", values="y").add_prefix("photometry.")
    for name in ("cues", "sessions"):
        trials.to_csv(folder / f"photometry_{name}.csv.gz")


def write_made_up_readings(folder):
    data = fb.simulate(5, 3, 48, case=2, missing=0.2, seed=1).data.dropna()
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(data["visit"] + 0.99 * data["time"], "D").dt.round("s")
    readings = pd.DataFrame({"id": data["id"], "time": stamps, "gl": (150 + 20 * data["y"]).round()})
    readings.to_csv(folder / "glucose_5_people.csv.gz", index=False)


MADE_UP = {"nhanes": write_made_up_week, "photometry": write_made_up_trials, "glucose": write_made_up_readings}


@pytest.mark.parametrize("name", ["quickstart", *MADE_UP, "refund_parity", "simulation_study"])
def test_vignette(tmp_path, name):
    if name in MADE_UP:
        MADE_UP[name](tmp_path)
    environment = os.environ | {"FRIM_VIGNETTE_SIZE": "small", "FRIM_VIGNETTE_OUT": str(tmp_path)}
    subprocess.run([sys.executable, ROOT / "vignettes/render.py", name, tmp_path], env=environment, check=True)
    figures = [
        re.findall(r"\((figures/.*)\)", (place / f"{name}.md").read_text()) for place in (tmp_path, ROOT / "vignettes")
    ]
    assert figures[0] and figures[0] == figures[1]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("vignettes/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything_public():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "commands.md"))
    names = [*fb.__all__, *(name for name, _ in inspect.getmembers(fb.Fit) if not name.startswith("_"))]
    assert [name for name in names if name not in api] == []
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = [option.opts[0] for option in command.params if option.opts[0].startswith("--")]
        assert [word for word in (f"frim {name}", *flags) if word not in commands] == []

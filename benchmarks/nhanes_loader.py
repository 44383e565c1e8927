"""Time and peak memory of reading a CDC minute file: `python -m benchmarks.nhanes_loader [PEOPLE]`.

The file is made up, with about 11,300 rows a person. The real PAXMIN_H.xpt has some 7,800 people.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.common import peak_gigabytes
from frim_bridge.datasets.nhanes.files import ROWS_PER_CHUNK
from tests.datasets import nhanes_files


def write_survey(folder: Path, people: int) -> None:
    ids, one = np.arange(people) + 1, nhanes_files.minutes().query("SEQN == 1").iloc[:11_240]
    nhanes_files.write_cdc(folder, one)
    path = folder / "PAXMIN_G.xpt"
    content = path.read_bytes()
    start = content.index(b"HEADER RECORD*******OBS") + 80
    rows = np.frombuffer(content[start:], np.uint8)[: len(one) * 35].reshape(len(one), 35).copy()
    with path.open("wb") as file:
        file.write(content[:start])
        for code in nhanes_files.ibm_doubles(ids.astype(float)).view(np.uint8).reshape(-1, 8):
            rows[:, :8] = code
            file.write(rows.tobytes())
        file.write(b" " * (-file.tell() % 80))
    nhanes_files.write_xpt(folder / "DEMO_G.xpt", pd.DataFrame({"SEQN": ids, "RIAGENDR": 2, "RIDAGEYR": 70}))
    nhanes_files.write_xpt(folder / "PAXHD_G.xpt", pd.DataFrame({"SEQN": ids, "PAXFTIME": " 9:27:00"}))


def measure(folder: Path) -> None:
    started, cohort = time.perf_counter(), fb.nhanes.load(folder)
    loaded, peak = time.perf_counter(), peak_gigabytes()
    with pd.read_sas(folder / "PAXMIN_G.xpt", format="xport", encoding=None, chunksize=ROWS_PER_CHUNK) as reader:
        rows = sum(map(len, reader))
    ours, bare = loaded - started, time.perf_counter() - loaded
    print(f"{cohort.curves}: {ours:.0f} s, {peak:.2f} GB")
    print(f"That is {ours / bare:.2f} times a bare pass of pandas.read_sas over the {rows:,} rows.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        measure(Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            write_survey(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 7800)
            subprocess.run([sys.executable, "-m", "benchmarks.nhanes_loader", "--read", scratch], check=True)

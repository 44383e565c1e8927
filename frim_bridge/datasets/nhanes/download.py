"""Fetch the public files into a cache, with a progress bar and checksums. A broken download resumes."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pooch

from frim_bridge.datasets.nhanes.resuming import Resuming
from frim_bridge.errors import DataError
from frim_bridge.system.files import cache_folder

PHYSIONET = "https://physionet.org/files/minute-level-step-count-nhanes"
CDC_MINUTES = "https://ftp.cdc.gov/pub/NHANES/LargeDataFiles"
CDC_TABLES = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public/{year}/DataFiles"
CYCLES = {"G": 2011, "H": 2013}


def download_physionet(
    folder: str | Path | None = None,
    *,
    version: str = "1.0.1",
    measure: str = "PAXMTSM",
    base_url: str = PHYSIONET,
    progress: bool = True,
) -> Path:
    """Fetch a measure, the two masks and the subjects' table, checked against SHA256SUMS.txt.

    Parameters
    ----------
    folder : str or Path, optional
        Where to keep the files; by default in the user's cache.
    version : str, default "1.0.1"
        The data set's version on PhysioNet.
    measure : str, default "PAXMTSM"
        Which measure; by default MIMS.
    base_url : str, optional
        A mirror to use in place of PhysioNet.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Path
        The folder.
    """
    target = Path(folder) if folder is not None else cache_folder() / "nhanes" / f"physionet-{version}"
    root = f"{base_url.rstrip('/')}/{version}"
    listing = _fetch(f"{root}/SHA256SUMS.txt", target, None, False)
    entries = re.findall(r"(?m)^([0-9a-fA-F]{64})\s+\*?(?:\./)?(\S+)", listing.read_text(errors="replace"))
    for name in (
        "subject-info.csv",
        *(f"nhanes_1440_{table}.csv.xz" for table in (measure, "PAXPREDM", "PAXFLGSM")),
    ):
        found = [(checksum, place) for checksum, place in entries if place.split("/")[-1] == name]
        if not found:
            listing.unlink()
            raise DataError(
                f"{root}/SHA256SUMS.txt does not list {name}; the site may have answered with its login page. "
                "Download the files in a browser, and pass their folder to fb.nhanes.load."
            )
        _fetch(f"{root}/{found[0][1]}", target, found[0][0], progress)
    return target


def download_cdc(
    folder: str | Path | None = None,
    *,
    cycles: Sequence[str] = ("G", "H"),
    checksums: Mapping[str, str] | None = None,
    base_url: str | None = None,
    progress: bool = True,
) -> Path:
    """Fetch PAXMIN (8 and 9 GB), PAXHD and DEMO from CDC.

    Parameters
    ----------
    folder : str or Path, optional
        Where to keep the files; by default in the user's cache.
    cycles : sequence of str, default ("G", "H")
        "G" is 2011-2012, and "H" is 2013-2014.
    checksums : dict, optional
        SHA-256 by file name. CDC publishes none, so for any other file that of its first download is kept beside it,
        and the cached copy is checked against that.
    base_url : str, optional
        A mirror that has all the files in one folder.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Path
        The folder.
    """
    target = Path(folder) if folder is not None else cache_folder() / "nhanes" / "cdc"
    if unknown := set(cycles) - set(CYCLES):
        raise DataError(f"The cycle {min(unknown)!r} has no wrist data. Choose from {list(CYCLES)}.")
    for cycle in cycles:
        tables = CDC_TABLES.format(year=CYCLES[cycle])
        for table, root in (("DEMO", tables), ("PAXHD", tables), ("PAXMIN", CDC_MINUTES)):
            name = f"{table}_{cycle}.xpt"
            note = target / f"{name}.sha256"
            known = (checksums or {}).get(name) or (note.read_text().strip() if note.exists() else None)
            path = _fetch(f"{(base_url or root).rstrip('/')}/{name}", target, known, progress)
            with path.open("rb") as file:
                transport = file.read(13) == b"HEADER RECORD" and path.stat().st_size % 80 == 0
            if not transport:
                path.unlink()
                raise DataError(f"What came for {name} is not a whole SAS transport file. Download it in a browser.")
            note.write_text(known or pooch.file_hash(str(path)))
    return target


def _fetch(url: str, folder: Path, checksum: str | None, progress: bool) -> Path:
    name = url.split("/")[-1]
    downloader = Resuming(folder / f".{name}.part", progress)
    try:
        return Path(pooch.retrieve(url, checksum, name, folder, downloader=downloader))
    except ValueError:
        raise DataError(f"{url} does not match its checksum, and was not kept. Try again later.") from None
    except OSError as error:
        raise DataError(
            f"Cannot download {url}: {error}. The same call goes on from where this one stopped. "
            "Or download the files in a browser, and pass their folder to fb.nhanes.load."
        ) from None

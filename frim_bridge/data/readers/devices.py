"""The exports of wearable monitors, as their makers' programs write them.

Each is known by its first lines or its headers, and becomes a table with a reading in each row.
"""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from frim_bridge.data.columns import CLOCK, blank_cells, find_column, has_column
from frim_bridge.data.readers import text
from frim_bridge.data.readers.dates import read_dates
from frim_bridge.data.readers.options import TIMESTAMP, Device, ReadOptions, Source
from frim_bridge.data.readers.timestamps import holds_dates
from frim_bridge.errors import DataError

log = logging.getLogger(__name__)

ACTILIFE_HEADER_LINES = 10
#: After axis 1, an ActiGraph stores the channels whose bits are set in its mode, in this order.
ACTIGRAPH_CHANNELS = {"axis2": 4, "axis3": 8, "steps": 1, "heart_rate": 2, "lux": 16}
GLUCOSE = re.compile(r"(?i).*gl[uyi].*?(mg/dl|mmol/l)\)?")
DEXCOM_LIMITS = {"mg/dl": (40, 400), "mmol/l": (2.2, 22.2)}
UK_BIOBANK = re.compile(r'"?acceleration \(mg\) - (\S+ \S+) - .* - sampleRate = (\d+) seconds')


def read_with_preamble(content: str, request: ReadOptions, path: Path) -> Source | None:
    """An export whose settings stand above its readings, or None if `content` is no such thing."""
    first_line = content[:500].lstrip().partition("\n")[0]
    if re.search(r"(?i)created by actigraph", first_line):
        return _actilife(content.lstrip(), request, path)
    if re.search(r"(?i)^\W*actiware", first_line):
        return _actiwatch(content, request, path)
    if match := UK_BIOBANK.match(first_line):
        source = text.read_delimited(content, request.subject, path)
        cells = source.cells.rename(columns={source.cells.columns[0]: "acceleration"})
        cells[TIMESTAMP] = pd.date_range(match[1], periods=len(cells), freq=f"{match[2]}s")
        return _export(replace(source, cells=cells), Device("UK Biobank", "acceleration"), "acceleration", request)
    return None


def recognise(source: Source, request: ReadOptions) -> Source:
    """The readings of a table whose headers are those of a known export. Any other table is returned as it is."""
    headers = [str(header) for header in source.cells.columns]
    laid_out_by_user = any(
        isinstance(name, str) and has_column(headers, name) for name in (request.visit, request.domain)
    )
    if laid_out_by_user or len(set(headers)) < len(headers):
        return source
    source = replace(source, cells=source.cells.set_axis(headers, axis=1))
    return _dexcom(source, request) or _libreview(source, request) or _fitabase(source, request) or source


def _export(source: Source, device: Device, main: str | None, request: ReadOptions) -> Source:
    """Give the `main` measurement the device's short name for it, or the response's if that is another of its names."""
    if main is None or not _asks_for(main, device, source, request):
        return replace(source, device=replace(device, limits=None))
    name = request.response or device.response
    return replace(source, cells=source.cells.rename(columns={main: name}), device=replace(device, response=name))


def _asks_for(main: str, device: Device, source: Source, request: ReadOptions) -> bool:
    if request.response is None or has_column([main], request.response):
        return True
    return has_column([device.response, "y"], request.response) and not has_column(source.cells, request.response)


def _actilife(content: str, request: ReadOptions, path: Path) -> Source:
    """Ten lines of settings, and then epochs, with or without their headers and their times."""
    *lines, body = content.split("\n", ACTILIFE_HEADER_LINES)
    settings = "\n".join(lines)

    def setting(pattern: str, what: str) -> str:
        if not (match := re.search(pattern, settings)):
            raise DataError(f"{path} is an ActiLife export, but its first lines lack the {what}. Export it again.")
        return match[1]

    epoch = pd.Timedelta(setting(r"Epoch Period.*?(\d+:\d\d:\d\d)", "epoch period"))
    if not epoch:
        raise DataError(f"{path} holds raw acceleration. Export epochs of counts from ActiLife, such as 60 seconds.")
    first_row = body.lstrip().partition("\n")[0]
    delimiter = max(text.DELIMITERS, key=first_row.count)
    if not re.match(r"\W*[A-Za-z]", first_row):
        headers = _actigraph_headers(first_row.split(delimiter), int(setting(r"Mode = (\d+)", "mode")))
        body = delimiter.join(headers) + "\n" + body
    cells = text.read_table(body.lstrip(), delimiter, path)
    day_first = {"d": True, "M": False}.get(setting(r"(?:date format (.)|\Z)", "date format"))
    if not _gather_timestamp(cells):
        # The date of the download must fit the stated order too: a spreadsheet may have rewritten both.
        dates = [
            setting(r"Start Date\W+([\w./-]+)", "start date"),
            *re.findall(r"Download Date\W+(\d[\w./-]+)", settings),
        ]
        order = day_first if request.day_first is None else request.day_first
        year_first = request.year_first or "date format y" in settings
        day = read_dates(dates, "Start Date", order, year_first)[0]
        if pd.isna(day):
            raise DataError(f"{path} has the start date {dates[0]!r}, which is no date. Export it again.")
        start = day + pd.Timedelta(setting(r"Start Time\W+(\d+:\d\d:\d\d)", "start time"))
        cells[TIMESTAMP] = pd.date_range(start, periods=len(cells), freq=epoch)
    else:
        # ActiLife puts a Z after the time of the monitor's own clock.
        cells[TIMESTAMP] = cells[TIMESTAMP].astype(str).str.removesuffix("Z")
    main = next((name for name in cells if has_column(["axis1", "activity"], name)), None)
    device = Device("ActiLife", "axis1" if main else None, day_first=day_first)
    return _export(Source(cells, delimiter), device, None if main is None else str(main), request)


def _actigraph_headers(first_row: list[str], mode: int) -> list[str]:
    times = ["date", "time"][: sum(bool(re.search(r"\d[-/:]\d|\d\.\d+\.\d", cell)) for cell in first_row[:2])]
    names = [*times, "axis1", *(name for name, bit in ACTIGRAPH_CHANNELS.items() if mode & bit)]
    width = sum(bool(cell.strip()) for cell in first_row)
    if width < len(names):
        # Some channels were left out of the export, and nothing says which.
        names = times
    return [*names, *(f"column{number + 1}" for number in range(len(names), width))]


def _gather_timestamp(cells: pd.DataFrame) -> bool:
    """Replace the first column of dates, and the times that follow it, by `TIMESTAMP`. False if there is none."""
    names = list(cells.columns)
    for name, following in zip(names, [*names[1:], None], strict=True):
        if holds_dates(cells[name], with_times=False):
            stamps = cells.pop(name).astype(str)
            if following is not None and re.match(CLOCK, str(cells[following].iloc[0]).strip()):
                stamps = stamps + " " + cells.pop(following).astype(str)
            cells[TIMESTAMP] = stamps
            return True
    return False


def _actiwatch(content: str, request: ReadOptions, path: Path) -> Source:
    """Sections of settings and statistics in the language of the computer. The last section has the epochs."""
    sections = list(re.finditer(r'(?m)^"?-{5,} ?[^\W\d][^\n]*?-{5,}', content))
    lines = content[sections[-1].start() if sections else 0 :].split("\n")
    first = next((row for row, line in enumerate(lines) if re.match(r'"?\d+"?[,;\t].*\d:\d\d', line)), 0)
    header = next((row for row in reversed(range(first)) if re.search(r"\w", lines[row])), None)
    if header is not None:
        delimiter = max(text.DELIMITERS, key=lines[header].count)
        cells = text.read_table("\n".join(lines[header:]), delimiter, path)
        main = next((name for name in map(str, cells) if re.match(r"(?i)a[ckt]tiv", name)), None)
        if main is not None and _gather_timestamp(cells):
            return _export(Source(cells, delimiter), Device("Actiwatch", "activity"), main, request)
    raise DataError(f"{path} is an Actiware export without epochs of activity. Export it with the epoch-by-epoch data.")


def _glucose_columns(source: Source) -> dict[int, str]:
    """The position and the unit of each column of glucose values."""
    matches = enumerate(GLUCOSE.fullmatch(header) for header in source.cells.columns)
    return {position: match[1].lower() for position, match in matches if match}


def _dexcom(source: Source, request: ReadOptions) -> Source | None:
    """Settings, alerts, meals and calibrations share the table with the sensor's readings, whose type is EGV."""
    headers, glucose = list(source.cells.columns), _glucose_columns(source)
    stamp = next((place for place, name in enumerate(headers) if re.search(r"\(\w{4}-MM-\w+hh:mm:ss\)", name)), None)
    if stamp is None or not glucose or not re.search(r"(?i)t[yi]p", "".join(headers[stamp + 1 : stamp + 2])):
        return None
    position, unit = next(iter(glucose.items()))
    kinds = source.cells.iloc[:, stamp + 1]
    measured = kinds[~blank_cells(source.cells.iloc[:, position]) & ~blank_cells(source.cells.iloc[:, stamp])]
    # Other languages have other letters for EGV.
    reading = "EGV" if measured.empty or (measured == "EGV").any() else measured.mode().iloc[0]
    device = Device("Dexcom Clarity", "glucose", unit, DEXCOM_LIMITS[unit])
    return _glucose_export(source, device, headers[stamp], headers[position], kinds == reading, request)


def _libreview(source: Source, request: ReadOptions) -> Source | None:
    """The timestamp, the record's type, the sensor's own history and the wearer's scans stand side by side."""
    headers, glucose = list(source.cells.columns), _glucose_columns(source)
    position = next((place for place in glucose if place >= 2 and place + 1 in glucose), None)
    if position is None or not re.search(r"(?i)t[yi]p", headers[position - 1]):
        return None
    if not holds_dates(source.cells.iloc[:, position - 2], with_times=True):
        return None
    history = ~blank_cells(source.cells.iloc[:, position])
    device = Device("LibreView", "glucose", glucose[position])
    return _glucose_export(source, device, headers[position - 2], headers[position], history, request)


def _glucose_export(
    source: Source, device: Device, stamp: str, main: str, readings: pd.Series, request: ReadOptions
) -> Source:
    """Keep the rows of the sensor's `readings`; if another column is the response, those that have a value in it."""
    cells = source.cells
    if not _asks_for(main, device, source, request):
        other = find_column([device.response, *cells.columns], request.response, "response")
        readings = ~blank_cells(cells[other]) & ~blank_cells(cells[stamp])
    if others := int(np.sum(~readings)):
        log.info(f"{device.name}: {int(readings.sum()):,} readings. {others:,} rows of other records were passed over.")
    return _export(replace(source, cells=cells[readings].rename(columns={stamp: TIMESTAMP})), device, main, request)


def _fitabase(source: Source, request: ReadOptions) -> Source | None:
    """A row for each minute or hour; or one for each hour, with its minutes in the columns Steps00 to Steps59."""
    cells = source.cells
    stamp = next((name for name in cells.columns if has_column(["ActivityMinute", "ActivityHour"], name)), None)
    if stamp is None or has_column(cells, TIMESTAMP) or not holds_dates(cells[stamp], with_times=True):
        return None
    cells = cells.rename(columns={stamp: TIMESTAMP})
    for stem in (name.removesuffix("59") for name in cells.columns if name.endswith("59")):
        if set(minutes := [f"{stem}{minute:02d}" for minute in range(60)]) <= set(cells.columns):
            cells = _row_for_each_minute(cells, minutes, stem)
            break
    measures = [name for name in cells.columns if not has_column([TIMESTAMP, "id", request.subject], name)]
    main = measures[0] if len(measures) == 1 else None
    # Fitabase writes the month first, with AM and PM. A spreadsheet that rewrites the dates drops those.
    as_exported = re.search("[AP]M$", str(cells[TIMESTAMP].iloc[0]).strip())
    device = Device("Fitabase", main, day_first=False if as_exported else None)
    return _export(replace(source, cells=cells), device, main, request)


def _row_for_each_minute(cells: pd.DataFrame, minutes: list[str], name: str) -> pd.DataFrame:
    codes, hours = pd.factorize(cells[TIMESTAMP], use_na_sentinel=False)
    stamps = np.array(
        [[re.sub(r":00", f":{minute:02d}", str(hour), count=1) for minute in range(60)] for hour in hours], dtype=object
    )
    long = cells.drop(columns=minutes).iloc[np.arange(len(cells)).repeat(60)]
    return long.assign(**{TIMESTAMP: stamps[codes].ravel(), name: cells[minutes].to_numpy().ravel()})

"""Dates in their usual spellings, with no guess where a spelling has two readings.

Cells are grouped by their shape, which is the text with each digit made a 9. A column has few
shapes, and all cells of one have their year, month and day at the same places.
"""

from __future__ import annotations

import datetime
import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchda.core.extras import require
from torchda.core.warning import warn
from torchda.files.table import Column

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any unique start will do.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_NINES = str.maketrans("012345678", "9" * 9)
_YEAR, _MONTH, _DAY = "(?P<year>9999)", "(?P<month>99?)", r"(?P<day>99?)(?:st|nd|rd|th|er)?"
_ANY_YEAR, _NAME, _GAP = "(?P<year>9999|99)", r"(?P<name>[^\W\d_]{3,10})", r"(?:[-/., ]*| de )"
_DATES = (
    rf"{_YEAR}[-/._ 年년] ?{_MONTH}[-/._ 月월] ?(?P<day>99?)[.日일]?",
    rf"{_YEAR}(?P<month>99)(?P<day>99)",
    rf"(?P<first>99?)(?P<mark>[-/. ]) ?(?P<middle>99?)(?P=mark) ?{_ANY_YEAR}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
    rf"{_YEAR}-(?P<yearday>999)",
    rf"{_YEAR}-?w(?P<week>99)(?:-?(?P<weekday>9))?",
)
_PERIODS = (
    rf"{_YEAR}[-/m年]{_MONTH}月?",
    rf"{_YEAR}(?P<month>99)",
    rf"{_MONTH}[-/]{_YEAR}",
    rf"{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}",
    rf"{_YEAR}[- ]?q(?P<quarter>9)",
    rf"q(?P<quarter>9)[- /]{_YEAR}",
    rf"{_YEAR}(?P<month>99)(?P<day>99)(?P<hour>99)(?P<minute>99)?(?P<second>99)?",
    _YEAR,
)
_SECOND = r"(?P<second>99?)(?:[.,](?P<fraction>9{1,9}))?"
_CLOCKS = (
    rf"(?P<hour>99?)[:h](?P<minute>99?)(?::{_SECOND})?",
    rf"(?P<hour>99?)\.(?P<minute>99)\.{_SECOND}",
    rf"(?P<hour>99)(?:(?P<minute>99)(?:{_SECOND})?)?",
    r"(?P<hour>9)(?= ?[ap])",
)
_WEEKDAY = (
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun|lun|mart|mer|mié|jeu|jue|gio|v[ei]+[nr]|sam|s[aá]b|dim|dom)"
    r"\w*|\w+(?:tag|dag|woch|-feira)|mardi|m[oia]|d[io]|fr|s[ao]|wo|vr|z[ao])\.?,? +)?"
)
#: Hours east of UTC. Those in ``_PAIRED`` mean this only beside their partner of the other season.
_ZONES = dict(
    zip(
        "wet west bst cet cest mez mesz eet eest jst aest aedt nzst nzdt est edt cst cdt mst mdt "
        "pst pdt akst akdt hst".split(),
        (0, 1, 1, 1, 2, 1, 2, 2, 3, 9, 10, 11, 12, 13, -5, -4, -6, -5, -7, -6, -8, -7, -9, -8, -10),
        strict=True,
    )
)
_PAIRED = {"cst": "cdt", "bst": "gmt"}
_HALF = r" ?(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    r"(?: (?P<region>(?!gmt)[a-z]{2,3}[tz])|"
    r" ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone>99?)(?::?(?P<zone_minute>99))?)?)"
)
_PARTS = (
    "year month day yearday week weekday quarter first middle hour minute second zone zone_minute"
).split()


@functools.cache
def _patterns() -> list[re.Pattern[str]]:
    timed = [rf"{d}(?:[t_:]|,? +|, ?| at ){c}{_HALF}{_ZONE}" for d in _DATES for c in _CLOCKS]
    stamp = rf"{_NAME} +{_DAY} {_CLOCKS[0]} (?:(?P<utc>utc|gmt) )?{_YEAR}"
    return [re.compile(_WEEKDAY + pattern) for pattern in (*_DATES, *_PERIODS, *timed, stamp)]


def month_number(name: str) -> int | None:
    """Return 1 to 12 for a month's name or its abbreviation."""
    start = name.lower().rstrip(".")
    found = [i for i, names in enumerate(_MONTHS, 1) if f" {start}" in f" {names}"]
    return found[0] if len(found) == 1 and len(start) >= 3 else None


@functools.lru_cache(4096)
def _match(shape: str) -> re.Match[str] | None:
    for pattern in _patterns() if len(shape) < 64 else ():
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or month_number(match["name"])):
            return match
    return None


def _normalized(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).lower()


def is_date(text: str) -> bool:
    """Whether the text is spelled like a date, valid or not."""
    return _match(_normalized(text).translate(_NINES)) is not None


def has_zone(text: str) -> bool:
    """Whether the text is a date that states its time zone."""
    match = _match(_normalized(text).translate(_NINES))
    return match is not None and any(map(match.groupdict().get, ("region", "utc", "sign")))


def is_clock(text: str) -> bool:
    """Whether the text is a time of day, or a span such as ``36:00:00``."""
    return re.fullmatch(r"\d+:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z)?", text.lower()) is not None


def _fields(column: Column) -> dict[str, np.ndarray]:
    """Return the parts of each cell's date. -1 stands for a part that it lacks.

    ``first`` and ``middle`` are a day and a month in either order. ``half`` is 1 after noon,
    ``sign`` is 1 west of UTC, and ``short`` is 1 for a year of two digits.
    """
    cells = [_normalized(cell) for cell in column.cells]
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        groups.setdefault(cell.translate(_NINES), []).append(row)
    extra = ("fraction", "half", "sign", "dotted", "short")
    fields = {part: np.full(len(cells), -1, np.int32) for part in (*_PARTS, *extra)}
    for shape, rows in groups.items():
        if (match := _match(shape)) is None:
            advice = "Correct it, pass date_format=, or leave out its row with skip="
            raise column.error(rows[0], f"is not a date or a time that is known here. {advice}")
        code_points = np.array([cells[row] for row in rows]).view(np.int32)
        digits = code_points.reshape(len(rows), -1) - ord("0")
        index, found = np.array(rows), {k: v for k, v in match.groupdict().items() if v}
        for part in found.keys() & {*_PARTS, "fraction"}:
            start, end = match.span(part)
            places = 9 if part == "fraction" else end - start  # a fraction is in nanoseconds
            weights = 10 ** (places - 1 - np.arange(end - start))
            fields[part][index] = digits[:, start:end] @ weights
        if "name" in found:
            fields["month"][index] = month_number(found["name"]) or 0
        fields["half"][index] = "ap".find(found.get("half", "?"))
        fields["sign"][index] = "+-".find(found.get("sign", "+" if "utc" in found else "?"))
        if region := found.get("region"):
            partner = _PAIRED.get(region, "")
            if region not in _ZONES or not any(other.endswith(partner) for other in groups):
                advice = (
                    f"To take the times as they are, pass date_format= with {region.upper()} in it"
                )
                raise column.error(rows[0], f"has an unknown or ambiguous time zone. {advice}")
            fields["sign"][index], fields["zone"][index] = _ZONES[region] < 0, abs(_ZONES[region])
        fields["dotted"][index] = found.get("mark") == "."
        fields["short"][index] = len(found["year"]) == 2
    return fields


def _day_comes_first(column: Column, fields: Mapping[str, np.ndarray]) -> bool:
    """Tell from parts above 12 whether dates such as 01/02/2024 have the day first."""
    first, middle = fields["first"], fields["middle"]
    if (first > 12).any() and (middle > 12).any():
        other = column.place(int((first > 12).argmax()))
        problem = f"has the month first, but {other} has the day first"
        raise column.error(middle > 12, f"{problem}: correct the one that dayfirst= rules out")
    if (first > 12).any() or (middle > 12).any():
        return bool((first > 12).any())
    # Nobody writes the month first with dots.
    ambiguous = (first != middle) & (fields["dotted"] == 0)
    if ambiguous.any():
        problem = "may have the day or the month first: pass dayfirst=True or dayfirst=False"
        raise column.error(ambiguous, problem)
    return True


def _from_weeks(column: Column, fields: Mapping[str, np.ndarray]) -> None:
    """Fill in the dates of ISO weeks. One with no day stands for its Monday."""
    for row in np.flatnonzero(fields["week"] >= 0).tolist():
        parts = (abs(int(fields[name][row])) for name in ("year", "week", "weekday"))
        try:
            date = datetime.date.fromisocalendar(*parts)
        except ValueError:
            raise column.error(row, "is not a valid week. Correct it, or see skip=") from None
        for name in ("year", "month", "day"):
            fields[name][row] = getattr(date, name)


def parse_dates(column: Column, dayfirst: bool | None) -> tuple[np.ndarray, str]:
    """Return the dates in a column of text, and their finest unit unless they have a time of day.

    Dates with a time zone are given in UTC.
    """
    fields = _fields(column)
    if (numeric := fields["first"] >= 0).any():
        dayfirst = _day_comes_first(column, fields) if dayfirst is None else dayfirst
        day, month = ("first", "middle") if dayfirst else ("middle", "first")
        fields["day"][numeric] = fields[day][numeric]
        fields["month"][numeric] = fields[month][numeric]
    if (fields["week"] >= 0).any():
        _from_weeks(column, fields)
    quarters = fields["quarter"] >= 0
    fields["month"][quarters] = (3 * fields["quarter"][quarters] - 2).clip(0)
    has_day = (fields["day"] >= 0) | (fields["yearday"] >= 0)
    detail = np.select([has_day, fields["month"] >= 0], [2, 1], 0)  # day, month or year
    if (detail < detail.max()).any():
        raise column.error(detail < detail.max(), "lacks a day or a month that other rows have")
    halves, zoned = fields["half"] >= 0, fields["sign"] >= 0
    if (halves & (fields["hour"] > 12)).any():
        raise column.error(halves & (fields["hour"] > 12), "is not a valid time")
    fields["hour"][halves] = fields["hour"][halves] % 12 + 12 * fields["half"][halves]
    if zoned.any() and not zoned.all():
        raise column.error(~zoned, "has no time zone, while other rows have one: add it")
    parts = {name: fields[name].clip(0) for name in ("year", "hour", "minute")}
    # An absent part, -1, becomes the first month or day.
    parts |= {name: np.abs(fields[name]) for name in ("month", "day", "yearday")}
    parts["second"] = fields["second"].clip(0) + fields["fraction"].clip(0) / 1e9
    east = (60 * fields["zone"].clip(0) + fields["zone_minute"].clip(0)) * (1 - 2 * fields["sign"])
    dates = assembled(column, parts, fields["short"] == 1) - east.astype("m8[m]")
    return dates, "" if (fields["hour"] >= 0).any() else ("year", "month", "day")[detail.max()]


def assembled(column: Column, parts: Mapping[str, Any], short: np.ndarray) -> np.ndarray:
    """Return the dates that have these parts. ``short`` marks years of two digits."""
    year, month, day, yearday = (parts.get(k, 1) for k in ("year", "month", "day", "yearday"))
    hour, minute, second = (parts.get(name, 0) for name in ("hour", "minute", "second"))
    year = year + short * np.where(year < 69, 2000, 1900)
    seconds = 3600.0 * hour + 60.0 * minute + second
    valid = (year >= 0) & (year <= 9999) & (month >= 1) & (month <= 12)
    valid &= (day >= 1) & (day < 32) & (yearday >= 1) & (yearday < 367)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (seconds <= 86400) & (minute < 60) & (second < 61)
    valid &= (hour >= 0) & (minute >= 0) & (second >= 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months + microseconds(np.where(valid, 86400.0 * (day + yearday - 2), 0))
    valid &= np.where(yearday > 1, days.astype("M8[Y]") == months, days.astype("M8[M]") == months)
    if not valid.all():
        raise column.error(~valid, "is not a valid date. Correct it, or see dayfirst= and time=")
    dates: np.ndarray = days + microseconds(seconds)
    if short.any():
        first, last = np.datetime_as_string([dates.min(), dates.max()], "D")
        warn(
            f"{column.at(int(short.argmax()))}: years of two digits were taken to lie in 1969 to "
            f"2068, so the dates run from {first} to {last}. Pass date_format= to read them "
            "another way"
        )
    return dates


def microseconds(seconds: Any) -> np.ndarray:
    """Return seconds as ``timedelta64``, rounded to microseconds."""
    return np.asarray(np.rint(seconds * 1e6)).astype(np.int64).astype("m8[us]")


def formatted_dates(column: Column, date_format: str) -> np.ndarray:
    """Return dates that are spelled as a ``strptime`` format says."""
    pandas = require("pandas", "files")
    dates = pandas.to_datetime(column.cells, format=date_format, errors="coerce", utc=True)
    if dates.hasnans:
        raise column.error(dates.isna(), f"does not fit date_format={date_format!r}")
    return np.asarray(dates.tz_localize(None), dtype="M8[us]")

"""Convert dates to UTC from the zone that the user or their heading names, for ``records``."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Sequence

import numpy as np

from torchda.core.extras import require
from torchda.core.warning import warn
from torchda.files.time.dates import has_zone
from torchda.files.time.times import Times

_OFFSET = r" ?([-+−]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?(?![.,:]?\d)"
_IN_HEADING = re.compile(rf"(?i)(?:utc|gmt|[(\[](?= ?[-+]\d\d:\d\d)){_OFFSET}")
#: Such a name may stand for its fixed offset, or loosely for the local time of all seasons.
_NAMED = re.compile(
    r"(?i)(?<![a-z])(?:[ecmp][sd]t|ak[sd]t|[ahijkb]st|[cew]es?t|mes?z|a[ecw][sd]t|nz[sd]t|"
    r"(?:africa|america|asia|atlantic|australia|europe|pacific|us)/\w+|"
    r"(?:utc|gmt) ?[-+−] ?[\d.,:]+)"
    r"(?![a-z])"
)


def in_utc(times: Times, headings: Sequence[str], zone: str | None, stated: bool) -> Times:
    """Return the times in UTC. A date with its own zone, or with no time of day, stays as it is.

    ``stated`` says that the dates had a zone, which their cells may no longer show.
    """
    column, heading = times.column, " ".join(headings)
    first = column.cells[0]
    zoned = stated or (isinstance(first, str) and has_zone(first))
    timed = times.dated and times.units not in ("day", "month", "year")
    where = f"{column.source}, column {column.name!r}"
    if zone is not None:
        if zoned or not timed:
            raise ValueError(
                f"zone is for dates with a time of day and no zone of their own, but {where} "
                f"holds {first}: leave it out"
            )
        return _converted(times, zone)
    if zoned or not timed or " since " in times.units:
        return times
    offset = _IN_HEADING.search(heading)
    # Dates that pandas has parsed may have been converted already.
    if offset and column.cells.dtype.kind != "M":
        if not int(offset[2]) and not int(offset[3] or 0):
            return times
        zone = f"{offset[1].replace('−', '-')}{offset[2]:0>2}:{offset[3] or '00'}"
        warn(
            f"{where}: the times were converted to UTC from {offset[0].lstrip('([')}, which the "
            f"heading names. To agree, pass zone={zone!r}; to keep them as written, zone='UTC'"
        )
        return _converted(times, zone)
    if named := offset or _NAMED.search(heading):
        warn(
            f"{where}: the heading names the zone {named[0].lstrip('([')}, but the times were not "
            "converted to UTC. Pass an offset or a place, as in zone='+01:00' or "
            "zone='Europe/Oslo'; or zone='UTC' to keep them as written"
        )
    return times


def _converted(times: Times, zone: str) -> Times:
    if str(zone).upper() in ("UTC", "GMT"):
        return times
    if offset := re.fullmatch(rf"(?i)(?:utc|gmt)?{_OFFSET}", str(zone)):
        east = (60 * int(offset[2]) + int(offset[3] or 0)) * (1 if offset[1] == "+" else -1)
        return times._replace(values=times.values - np.timedelta64(east, "m"))
    try:
        place = zoneinfo.ZoneInfo(zone if "/" in zone else "")
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(
            f"zone must be 'UTC', an offset such as '-04:00' or a place such as 'Europe/Oslo', "
            f"not {zone!r}"
        ) from None
    local = require("pandas", "files").DatetimeIndex(times.values)
    found = local.tz_localize(place, ambiguous="NaT", nonexistent="NaT")
    if found.hasnans:
        raise times.column.error(
            found.isna(),
            f"occurs twice or never in {zone}, as the clocks change. If the logger's did not, pass "
            "its offset as zone=; else leave out the row with skip=",
        )
    return times._replace(values=np.asarray(found.tz_convert(None), "M8[us]"))

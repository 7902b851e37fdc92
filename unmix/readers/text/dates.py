"""Parses the time of an acquisition from a metadata value or from a file's name."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

# A plain date stands for a day whose time is unknown. A datetime is in UTC.
Moment = date | datetime

_FIRST_DAY = date(1970, 1, 2)  # programs write the day before when they know no date
_VALUE = re.compile(
    r"(\d{4})([-/:.]?)(\d\d)\2(\d\d)(?:[T _]?(\d\d:?\d\d(?::?\d\d)?)(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)?)?(?!\d)",
    re.IGNORECASE,
)
_DAY = r"(?:19[7-9]\d|20\d\d)"
_DAY_IN_NAME = re.compile(rf"(?<!\d)({_DAY})([-_.]?)([01]\d)\2([0-3]\d)(?:\d{{4}}|\d{{6}})?(?!\d)")
_PROCESSING_WORD = re.compile(
    r"(?<![a-z])(proc|(re)?process(ed|ing)?|creat(ed|ion)|export(ed)?|modified|download(ed)?|generated|produced"
    r"|saved|updated|copy|backup|ver|version)[-_ .]?(on[-_ .]?)?$|(?<![a-z])[vc]$",
    re.IGNORECASE,
)
# These products' names also hold a processing date, or count the days of the year.
_PRODUCT_NAMES = (
    (r"L[COTEM]0\d_L\w{3}_\d{6}_(\d{8})_\d{8}", "%Y%m%d"),
    (r"(?<![A-Z])L[COTEM]\d{7}(\d{7})[A-Z]{3}\d\d", "%Y%j"),
    (r"S2[A-D]_MSIL\w\w_(\d{8})T", "%Y%m%d"),
    (r"ENMAP\d\d-.*?DT\d+_(\d{8})T", "%Y%m%d"),
    (r"PRS_L\w+?_(\d{8})\d{6}_\d{14}", "%Y%m%d"),
    (r"HLS\.[LS]30\.T\w{5}\.(\d{7})", "%Y%j"),
    (r"(?:M[OYC]D|VNP)\w+\.A(\d{7})\.", "%Y%j"),
    (r"^f(\d{6})t\d\dp\d\d", "%y%m%d"),
)


def parse_moment(text: str) -> Moment | None:
    """Return the time that a value starts with, year first. A time without a zone is taken as UTC."""
    if not (found := _VALUE.match(text.strip(" \t\r\n\"'{["))):
        return None
    year, _, month, day, time, zone = found.groups()
    with suppress(ValueError, OverflowError):
        if (plain := date(int(year), int(month), int(day))) >= _FIRST_DAY:
            stamp = f"{plain}T{time}{(zone or 'Z').upper()}"
            return datetime.fromisoformat(stamp).astimezone(UTC) if time else plain
    return None


def parse_time_since(number: str, units: str) -> Moment | None:
    """Return the time that a netCDF coordinate gives with units such as "days since 2020-01-01"."""
    with suppress(ValueError, OverflowError):
        if found := re.fullmatch(r"(day|hour|minute|(?:milli|micro)?second)s? since (.+?)(?: ?UTC)?", units.strip()):
            start = datetime.fromisoformat(found[2])
            moment = start + timedelta(**{f"{found[1]}s": float(number.strip("{}"))})
            return parse_moment(moment.isoformat().removesuffix("T00:00:00"))
    return None


def date_in_name(name: str) -> date | None:
    """Return the day of acquisition in a file's name. A name with several days has none, unless it is a product's."""
    for pattern, form in _PRODUCT_NAMES:
        with suppress(ValueError):
            if found := re.search(pattern, name):
                return datetime.strptime(found[1], form).date()
    days = {
        parse_moment(found[1] + found[3] + found[4])
        for found in _DAY_IN_NAME.finditer(name)
        if not _PROCESSING_WORD.search(name[: found.start()])
    }
    past = [day for day in days if day and day <= date.today() + timedelta(days=1)]
    return past[0] if len(past) == 1 else None

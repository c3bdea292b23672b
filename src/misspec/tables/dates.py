"""Dates as people write them."""

import re

import pandas as pd

from misspec.errors import Ambiguous

# The months' names start so in English, German, French, Spanish, Portuguese, Italian and Dutch.
MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|déc|dic",
)
WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +"
CLOCK = r"(?:[ t,]+(\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?) ?(z|utc|[-+]\d\d:?\d\d)?)$"
ORDINAL = r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b"
# A column may have these layouts, once its parts are joined by dashes. A month's name is m01.
LAYOUTS = {
    r"\d{4}-\d\d?-\d\d?": ["%Y-%m-%d"],
    r"\d\d?-\d\d?-\d{4}": ["%d-%m-%Y", "%m-%d-%Y"],
    r"\d\d?-m\d\d-\d{4}": ["%d-m%m-%Y"],
    r"m\d\d-\d\d?-\d{4}": ["m%m-%d-%Y"],
    r"\d{4}-m\d\d-\d\d?": ["%Y-m%m-%d"],
    r"m\d\d-\d{4}": ["m%m-%Y"],
    r"\d{4}-m\d\d?": ["%Y-m%m"],
    r"(?:19|20)\d\d-(?:0\d|1[0-2])": ["%Y-%m"],
    # A year of two digits could be in either century, so no format serves.
    r"\d\d?-(?:m\d\d|\d\d?)-\d\d": [],
}
# Most text is told from a date by its first few values.
FIRST_LOOK = 20


def as_dates(name: str, cells: pd.Series) -> pd.Series | None:
    """None if the cells are not dates."""
    if _layout(_parts(cells.head(FIRST_LOOK))[0]) is None:
        return None
    days, clock = _parts(cells)
    if (formats := _layout(days)) is None:
        return None
    first = f"In the column {name!r}, {cells.iloc[0]!r} in row {cells.index[0]}"
    if not formats:
        raise Ambiguous(f"{first} has a year of two digits. Write dates as year-month-day.")
    if formats == ["%Y-%m"] and (days.str[2:4].astype(int) + 1 == days.str[5:].astype(int)).all():
        raise Ambiguous(
            f"{first} could be a month or a season. For a factor use C() or --text; "
            "write months as year-month-01."
        )
    parsed = [pd.to_datetime(days, format=form, errors="coerce") for form in formats]
    whole = [dates for dates in parsed if dates.notna().all()]
    if whole and all(dates.equals(whole[0]) for dates in whole):
        return whole[0] + _since_midnight(clock)
    example = cells if whole else cells[parsed[0].isna()]
    raise Ambiguous(
        f"In the column {name!r}, the date {example.iloc[0]!r} in row {example.index[0]} is "
        "ambiguous or invalid. Write dates as year-month-day."
    )


def _parts(cells: pd.Series) -> tuple[pd.Series, pd.DataFrame]:
    text = cells.astype(object).str.lower()
    clock = text.str.extract(CLOCK)
    for pattern in (CLOCK, WEEKDAY, ORDINAL):
        text = text.str.replace(pattern, "", regex=True)
    text = text.str.replace(
        r"^(\d{4})[- ]?q([1-4])$", lambda m: f"{m[1]} m{3 * int(m[2]) - 2:02}", regex=True
    )
    text = text.str.replace(r"^(\d{4})(m\d\d?)$", r"\1 \2", regex=True)
    text = text.str.replace(r"[^\W\d]{3,9}", _month, regex=True)
    return text.str.replace(r"[-/., ]+", "-", regex=True).str.strip("-"), clock


def _month(match: re.Match[str]) -> str:
    numbers = (j for j, starts in enumerate(MONTHS, 1) if re.match(starts, match[0]))
    return f" m{number:02} " if (number := next(numbers, 0)) else match[0]


def _layout(days: pd.Series) -> list[str] | None:
    return next((f for pattern, f in LAYOUTS.items() if days.str.fullmatch(pattern).all()), None)


def _since_midnight(clock: pd.DataFrame) -> pd.Series | pd.Timedelta:
    if clock[0].isna().all():
        return pd.Timedelta(0).as_unit("us")
    stamps = "2000-01-01 " + clock[0].fillna("0:00") + " " + clock[1].fillna("").str.upper()
    moments = pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
    return (moments - pd.Timestamp("2000-01-01", tz="UTC")).fillna(pd.Timedelta(0)).dt.as_unit("us")

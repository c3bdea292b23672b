"""The gap in plain words. This file stays cheap to import."""

import math
from collections.abc import Callable

from misspec.diagnosis.findings import Gap, relevance_of

RELEVANCE = {
    "exceeds": "The gap exceeds your tolerance of {}.",
    "within": "The gap is within your tolerance of {}.",
    "unsettled": "Whether the gap is within your tolerance of {} is unsettled.",
}


def format_size(
    size: float, gap: Gap, rounded: Callable[[float], int] = round, unit: bool = True
) -> str:
    """To two digits. A bound is rounded outwards, so that it still holds."""
    size *= 100 if gap.is_in_points else 1
    if size:
        step = 10.0 ** (math.floor(math.log10(size)) - 1)
        size = rounded(round(size / step, 6)) * step
    text = f"{size:,.0f}" if 10 <= size < 1e9 else f"{size:.2g}"
    return text + " percentage points" * (gap.is_in_points and unit)


def gap_range(gap: Gap) -> str:
    start = f"{format_size(gap.low, gap, math.floor, False)} to" if gap.low else "up to"
    return f"{start} {format_size(gap.high, gap, math.ceil)}"


def gap_sentence(gap: Gap, is_rejected: bool) -> str:
    subject, high = gap.measure[0].upper() + gap.measure[1:], format_size(gap.high, gap, math.ceil)
    among = f"counting sums of {gap.covers}"
    if not (gap.low or (is_rejected and gap.estimate)):
        return f"{subject} is off by at most {high}, {among}."
    estimate = format_size(gap.estimate, gap, unit=False)
    return f"{subject} is off by {gap_range(gap)} (best estimate {estimate}), {among}."


def gap_remarks(gap: Gap, is_rejected: bool, tolerance: float | None) -> list[str]:
    """What follows the sentence on the gap."""
    remarks = []
    if gap.is_wide and not gap.low:
        little = "So a pass here rules out little: a sizeable misfit could go unseen."
        remarks.append("These data say little about how much." if is_rejected else little)
    if tolerance is not None:
        given = f"{100 * tolerance:g} percentage points" if gap.is_in_points else f"{tolerance:g}"
        remarks.append(RELEVANCE[relevance_of(gap, tolerance)].format(given))
    return remarks


GAP_NOTE = "Sizes are root mean squares over the rows, and each bound holds at 95%."

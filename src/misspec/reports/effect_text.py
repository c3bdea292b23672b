"""Whether a named effect survives a flexible mean, in one sentence."""

from misspec.diagnosis.findings import Effect


def format_number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def survival_sentence(effect: Effect) -> str:
    numbers = effect.before, effect.after, effect.low, effect.high
    yours, flexible, low, high = map(format_number, numbers)
    base = f", against {effect.base}," if effect.base else ""
    scale = f" on {effect.scale}" if effect.scale else ""
    return (
        f"The effect of `{effect.variable}`{base}{scale} is {yours} in your model, and {flexible} "
        f"under a flexible mean (95% interval {low} to {high}): {_survival(effect)}."
    )


def _survival(effect: Effect) -> str:
    if effect.low <= 0 <= effect.high:
        return "its sign is not settled" + ", and its size does not survive" * effect.has_moved
    if effect.before * effect.after < 0:
        return "its sign does not survive"
    if effect.has_held:
        return "its sign and size survive"
    return f"its sign survives, but its size {'does not' if effect.has_moved else 'is uncertain'}"

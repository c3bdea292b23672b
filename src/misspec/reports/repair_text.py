"""A repair in plain words."""

from typing import TYPE_CHECKING

from misspec.formula_code import QUOTED
from misspec.reports.effect_text import format_number, survival_sentence
from misspec.reports.gap_text import gap_sentence
from misspec.reports.text import format_pvalue, printable, wrap
from misspec.settings import LEVEL

if TYPE_CHECKING:
    from misspec.repairs.record import Account

MOST_NAMED = 4


def error_name(account: "Account") -> str:
    is_linear = account.start.family == "gaussian"
    return account.loss or ("mean squared error" if is_linear else "mean deviance")


def opening(account: "Account") -> str:
    pvalue = f"p = {format_pvalue(account.start_pvalue)}"
    is_moved = all(step.moves for step in account.steps)
    why = "but some terms move the named effects" if is_moved else "but its further checks fail"
    why = why if account.steps else "so it is left as it is"
    if account.start_pvalue is None:
        return f"The verdict on the model is withheld, {why}."
    if account.start_pvalue > LEVEL:
        return f"The test finds no evidence against the model ({pvalue}), {why}."
    if not account.steps:
        return f"The test rejects the model ({pvalue}), but nothing simple helps."
    if not (gain := 1 - account.last.error / account.start.error):
        return f"The test rejects the model ({pvalue})."
    return (
        f"The test rejects the model ({pvalue}). Out of sample, the repair "
        f"{_changes(gain)} its {error_name(account)} by {abs(gain):.1%}."
    )


def _changes(gain: float) -> str:
    return "lowers" if gain >= 0 else "raises"


def ending(account: "Account") -> str:
    sentences, pvalue = [], f"p = {format_pvalue(account.pvalue)}"
    if account.pvalue is None:
        sentences += ["The verdict on the repaired model is withheld."] if account.steps else []
    elif account.steps and account.pvalue > LEVEL:
        sentences.append(f"The test does not reject the repaired model ({pvalue}).")
    elif account.steps:
        why = "a repair stops at six changes" if account.is_full else "nothing simple helps further"
        sentences.append(f"The test still rejects the repaired model ({pvalue}), but {why}.")
    if account.steps and account.pvalue is not None:
        sentences.append("That p-value does not allow for the search, so it is too kind.")
    if found := account.confirmation:
        sentences.append(
            f"On {found.rows:,} rows that the search never saw, the repair {_changes(found.gain)} "
            f"the error by {abs(found.gain):.1%}, and the test gives "
            + ("no verdict." if found.pvalue is None else f"p = {format_pvalue(found.pvalue)}.")
        )
    if account.steps and account.gap and account.pvalue is not None:
        remaining = gap_sentence(account.gap, account.pvalue <= LEVEL)
        sentences.append(f"Now t{remaining[1:]}")
    if account.headroom is not None:
        gain = f"a further {account.headroom:.1%}" if account.headroom >= 0.001 else "under 0.1%"
        sentences.append(f"A flexible learner would lower the error by {gain}.")
    return " ".join([*sentences, *account.offers])


def movement(account: "Account") -> str:
    """Which effects moved, which held, and which are too uncertain to say."""
    moved = [effect for effect in account.effects if effect.has_moved]
    moved.sort(key=lambda effect: -abs(effect.after - effect.before) * effect.spread)
    unsure = [e for e in account.effects if not (e.has_moved or e.has_held)]
    sentences = []
    if moved:
        changes = [
            f"`{e.variable}` from {format_number(e.before)} to {format_number(e.after)}"
            for e in moved
        ]
        sentences.append(
            f"{'These effects' if moved[1:] else 'One effect'} moved: {_few(changes)}."
        )
    if unsure:
        names = _few([f"`{effect.variable}`" for effect in unsure])
        sentences.append(
            f"Too uncertain to say whether {'they' if unsure[1:] else 'it'} moved: {names}."
        )
    if held := len(account.effects) - len(moved) - len(unsure):
        which = "Every effect" if not sentences else "The others" if held > 1 else "The other"
        sentences.append(f"{which} held, to within a tenth.")
    return " ".join(sentences)


def _few(parts: list[str]) -> str:
    more = [f"{len(parts) - MOST_NAMED} more"] if len(parts) > MOST_NAMED else []
    return ", ".join(parts[:MOST_NAMED] + more)


def effect_warnings(account: "Account") -> list[str]:
    """What the table of effects leaves out."""
    found = []
    for why in dict.fromkeys(account.withheld.values()):
        names = [f"`{name}`" for name, own in account.withheld.items() if own == why]
        subjects = [f"Each of {_few(names)}"] if len(names) > MOST_NAMED else names
        found += [f"{subject} gets no estimate: {why}." for subject in subjects]
    poor = [effect for effect in account.effects if effect.overlap < 1]
    if shares := [f"`{effect.variable}` ({effect.overlap:.0%})" for effect in poor]:
        found.append(
            "Overlap is poor: many rows have nothing like them at the other level. So these "
            f"effects are over the share of rows that can be compared: {', '.join(shares)}."
        )
    treated = {effect.variable: effect for effect in account.on_treated}
    for e in (treated[effect.variable] for effect in poor if effect.variable in treated):
        after, low, high = map(format_number, (e.after, e.low, e.high))
        found[-1] += f" On the treated, that of `{e.variable}` is {after} ({low} to {high})."
    return found


def summarize_repair(account: "Account", notes: list[str]) -> str:
    lines = [wrap("", survival_sentence(effect)) for effect in account.named]
    lines += [*[""] * bool(lines), wrap("", opening(account))]
    for number, step in enumerate(account.steps, 1):
        lines.append(
            wrap(f"  {number}. ", step.change + f" (error {-step.gain:+.1%})" * bool(step.gain))
        )
        lines += [wrap("     ", step.meaning)] if step.meaning else []
    family = f"  (family {account.last.family})" if account.last.family != "gaussian" else ""
    lines += ["", wrap("Formula: ", account.last.formula + family, QUOTED)]
    lines += ["", wrap("", text)] if (text := ending(account)) else []
    lines += [wrap("Warning: ", text) for text in account.warnings]
    width = max((len(effect.variable) for effect in account.effects), default=0)
    heading = f"{'':{width + 2}}{'before':>11}{'after':>11}  95% interval"
    scale = f", on {account.effects_on}" if account.effects_on else ""
    lines += ["", f"Average partial effects{scale}:", heading] if account.effects else []
    for e in account.effects:
        before, after, low, high = map(format_number, (e.before, e.after, e.low, e.high))
        numbers = f"{before:>11}{after:>11}  {low} to {high}"
        lines.append(f"  {printable(e.variable):{width}}{numbers}")
    lines += [wrap("Warning: ", text) for text in effect_warnings(account)]
    lines += ["", wrap("", movement(account))] if account.steps and account.effects else []
    return "\n".join([*lines, "", *(wrap("Note: ", text) for text in notes)] if notes else lines)

"""A repair in plain words."""

from typing import TYPE_CHECKING

from misspec.reports.text import LEVEL, format_number, format_pvalue, printable, wrap

if TYPE_CHECKING:
    from misspec.diagnosis.repair.record import Account

MOST_NAMED = 4


def error_name(account: "Account") -> str:
    return "mean squared error" if account.start.family == "gaussian" else "mean deviance"


def opening(account: "Account") -> str:
    pvalue = f"p = {format_pvalue(account.start_pvalue)}"
    if account.start_pvalue > LEVEL:
        return f"The test finds no evidence against the model ({pvalue}), so it is left as it is."
    if not account.steps:
        return f"The test rejects the model ({pvalue}), but nothing simple helps."
    gain = 1 - account.last.error / account.start.error
    return (
        f"The test rejects the model ({pvalue}). Out of sample, the repair lowers its "
        f"{error_name(account)} by {gain:.1%}."
    )


def ending(account: "Account") -> str:
    sentences, pvalue = [], f"p = {format_pvalue(account.pvalue)}"
    if account.steps and account.pvalue > LEVEL:
        sentences.append(f"The test does not reject the repaired model ({pvalue}).")
    elif account.steps:
        why = "a repair stops at six changes" if account.is_full else "nothing simple helps further"
        sentences.append(f"The test still rejects the repaired model ({pvalue}), but {why}.")
    if account.steps:
        sentences.append("That p-value does not allow for the search, so it is too kind.")
    if account.headroom is not None:
        gain = f"a further {account.headroom:.1%}" if account.headroom >= 0.001 else "under 0.1%"
        sentences.append(f"A flexible learner would lower the error by {gain}.")
    return " ".join(sentences)


def movement(account: "Account") -> str:
    """Which effects moved, in a sentence."""
    moved = [effect for effect in account.effects if effect.has_moved]
    if not moved:
        return "No effect moved by both a tenth of itself and a quarter of its interval's width."
    moved.sort(key=lambda effect: -abs(effect.after - effect.before) * effect.spread)
    parts = [
        f"`{e.variable}` from {format_number(e.before)} to {format_number(e.after)}"
        for e in moved[:MOST_NAMED]
    ]
    parts += [f"{len(moved) - MOST_NAMED} more"] if len(moved) > MOST_NAMED else []
    rest = "; the others held" if len(moved) < len(account.effects) else ""
    return f"{'These effects' if len(moved) > 1 else 'One effect'} moved: {', '.join(parts)}{rest}."


def summarize_repair(account: "Account", notes: list[str]) -> str:
    lines = [wrap("", opening(account))]
    for number, step in enumerate(account.steps, 1):
        lines.append(wrap(f"  {number}. ", f"{step.change} (error -{step.gain:.1%})"))
    family = f"  (family {account.last.family})" if account.last.family != "gaussian" else ""
    lines += ["", wrap("Formula: ", account.last.formula + family)]
    lines += ["", wrap("", text)] if (text := ending(account)) else []
    lines += [wrap("Warning: ", text) for text in account.warnings]
    width = max(len(effect.variable) for effect in account.effects)
    heading = f"{'':{width + 2}}{'before':>11}{'after':>11}  95% interval"
    lines += ["", "Average partial effects:", heading]
    for e in account.effects:
        before, after, low, high = map(format_number, (e.before, e.after, e.low, e.high))
        numbers = f"{before:>11}{after:>11}  {low} to {high}"
        lines.append(f"  {printable(e.variable):{width}}{numbers}")
    lines += ["", wrap("", movement(account))] if account.steps else []
    return "\n".join([*lines, "", *(wrap("Note: ", text) for text in notes)] if notes else lines)

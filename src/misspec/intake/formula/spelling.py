"""Other packages' ways to write a formula: run what is unambiguous, else say what to write."""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import numpy as np

from misspec.errors import Ambiguous, InputError
from misspec.formula_code import Code, Value
from misspec.intake.formula.outline import outline, random_inside, split

# These functions and constants of R have an exact twin.
R_NAMES: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tanh", "log1p")},
    **{name: getattr(np, name) for name in ("floor", "sign")},
    "log": lambda values, base=np.e: np.log(values) / np.log(base),
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "ifelse": np.where,
    # These only mark their term, as `marks.py` says.
    **dict.fromkeys(("precision", "nominal", "after"), lambda values, time=None: values),
    "TRUE": True,
    "FALSE": False,
}
REWRITES = (
    (r"(?<![\w.])as\.numeric(?=\()", "I"),
    (r"(?<![\w.])(?:as\.factor|factor|i)(?=\([^,()]*\))", "C"),
    (r"\^(?=\s*[-\d.(])|(?<=\d)\^", "**"),
)
ADVICE = (
    (
        r"~.*~",
        "Write instrumental variables as 'y ~ endogenous + exogenous | instruments + exogenous', "
        "and give fixed effects as `absorb`.",
    ),
    (
        r"(?<![\w.])(?:[icLFD]\d*|ib\d+)\.[^\W\d]|#",
        "For Stata's i.g write C(g), for c.x#c.z write x:z, and for L.x write x.shift().",
    ),
)
INSTEAD = {
    "ns": "cr(x, df=4)",
    "rcs": "cr(x, df=4)",
    "s": "bs(x, df=5)",
    "te": "bs(x, df=4):bs(z, df=4)",
    "i": "C(g) or C(g):x",
    "factor": "C(g)",
    "relevel": "C(g)",
    "ordered": "C(g)",
    "interaction": "C(g):C(h)",
    "cut": "pd.cut(x, [0, 10, 20])",
    "l": "x.shift()",
    "L": "x.shift()",
    "diff": "x.diff()",
    "d": "x.diff()",
    "ln": "log(x)",
}
ARITHMETIC = re.compile(r"[-+*/<>=^%&]")


class Respelled(NamedTuple):
    """A formula in formulaic's spelling, and what is inside its offsets, strata and bars."""

    code: Code
    offsets: list[Code]
    strata: list[Code]
    random: list[Code]


def respelled(formula: Code, columns: Container[str]) -> Respelled:
    text = _with_whole_names(formula.sealed, columns)
    bare = re.sub(
        r"[\w.]+", lambda m: "_" * len(m[0]) if _is_call_on(m[0], columns) else m[0], outline(text)
    )
    for pattern, advice in ADVICE:
        if re.search(pattern, bare):
            raise InputError(f"Cannot use the formula {formula!r}. {advice}")
    for pattern, new in REWRITES:
        for match in reversed(list(re.finditer(pattern, text))):
            text = text[: match.start()] + new + text[match.end() :]
    for match in reversed(list(re.finditer(r"[\w.]+", outline(text)))):
        word = text[match.start() : match.end()]
        # Formulaic reads a chain of methods only inside a call.
        is_chain = "(" in word and "." in match[0][word.index("(") :]
        is_attribute = "(" not in word and "." in word and word.split(".")[0] in columns
        if is_chain or (is_attribute and word.split(".")[1] in ("dt", "str", "cat")):
            text = f"{text[: match.start()]}I({word}){text[match.end() :]}"
    sides = split(text, "~")
    if len(sides) != 2:
        return Respelled(Code.unsealed(text), [], [], [])
    regressors, *instruments = split(sides[1], "|")
    terms = split(regressors, "+")
    taken: dict[str, list[str]] = {}
    for name in ("offset", "strata"):
        found = {term: _arguments(term, name) for term in terms}
        taken[name] = [inside for inside in found.values() if inside]
        terms = [term for term in terms if not found.get(term)]
    random = [inside for inside in map(random_inside, terms) if inside]
    terms = [term for term in terms if not random_inside(term)]
    if re.search(r"\([^()]*\|", outline("+".join(terms))):
        raise InputError(f"In {formula!r}, a random effect must stand by itself, as in + (1 | g).")
    right = "|".join(["+".join(terms) if terms else "1", *instruments])
    strata = [name.strip() for inside in taken["strata"] for name in split(inside, ",")]
    return Respelled(
        Code.unsealed(f"{_outcome(sides[0].strip())} ~{right}"),
        [*map(Code.unsealed, taken["offset"])],
        [*map(Code.unsealed, strata)],
        [*map(Code.unsealed, random)],
    )


def _with_whole_names(sealed: str, columns: Container[str]) -> str:
    """Python would read R's Sepal.Length as an attribute, and the micro sign as a Greek letter."""

    def whole(match: re.Match[str]) -> str:
        is_misread = "." in match[0] or not unicodedata.is_normalized("NFKC", match[0])
        return Value("ticked", match[0]).sealed if is_misread and match[0] in columns else match[0]

    return re.sub(r"[^\W\d]\w*(?:\.\w+)*", whole, sealed)


def _is_call_on(word: str, columns: Container[str]) -> bool:
    """Whether it is a column's method, whose brackets the outline has blanked."""
    return word.partition(".")[0] in columns and word.endswith("_")


def _arguments(text: str, function: str) -> str:
    """What stands in the brackets, if the text is one call of this function."""
    text = text.strip()
    is_call = text.startswith(f"{function}(") and re.fullmatch(r"\w+", outline(text))
    return text[len(function) + 1 : -1] if is_call else ""


def _outcome(text: str) -> str:
    """Left of the ~, operators are arithmetic. Only successes + failures are two columns."""
    inside = _arguments(text, "cbind") or _arguments(text, "Surv")
    parts = split(inside, ",") if inside else split(text, "+")
    if not inside and (len(parts) != 2 or any(re.fullmatch(r"[\d. ]*", part) for part in parts)):
        parts = [text]
    return " + ".join(f"I({p.strip()})" if ARITHMETIC.search(outline(p)) else p for p in parts)


def unknown_function(name: str) -> InputError:
    advice = f" Write it like {INSTEAD[name]}." if name in INSTEAD else ""
    return InputError(f"The formula calls {name}(), which is not defined.{advice}")


def refuse_surprises(text: str, numeric: Container[str]) -> None:
    if found := next(_surprises(text, numeric), None):
        raise Ambiguous(found)


def _surprises(text: str, numeric: Container[str]) -> Iterator[str]:
    """Operators right of the ~ that do not mean what they would in arithmetic."""
    summands = split(split(text, "~")[-1], "+")
    right = "+".join(
        split(random_inside(term), "|")[0] if random_inside(term) else term for term in summands
    )
    shown = outline(right)

    def each(pattern: str) -> Iterator[list[str]]:
        for match in re.finditer(pattern, shown):
            yield [right[slice(*match.span(j + 1))].strip() for j in range(len(match.groups()))]

    for pattern in (r"([\w.]+)", r"\(\s*([\w.]+)\s*\)"):
        for base, power in each(pattern + r"\s*(?:\*\*|\^)\s*([\d.]+)"):
            if base != ".":
                yield (
                    f"In a formula, {base}**{power} is just {base}, and adds nothing. "
                    f"For the power, write I({base}**{power})."
                )
    for one, other in each(r"([\w.]+)\s*[*:]\s*(?=([\w.]+))"):
        if one == other:
            yield f"In a formula, {one} times itself adds nothing. Write I({one}**2)."
    for one, other in each(r"([\w.]+)\s*/\s*([\w.]+)"):
        if one in numeric:
            yield (
                f"In a formula, {one}/{other} means {one} + {one}:{other}. "
                f"Write that out, or for the ratio write I({one}/{other})."
            )
    for (removed,) in each(r"-\s*([\w.]+)"):
        elsewhere = len(re.findall(rf"(?<![\w.]){re.escape(removed)}(?![\w.])", right)) > 1
        is_replaced = re.search(r"(?<![\w.])\.(?![\w.])", shown)
        if not (removed[0].isdigit() or elsewhere or is_replaced):
            yield (
                f"In a formula, - {removed} removes a term, and there is none to remove. "
                f"For a difference, write I(a - {removed})."
            )

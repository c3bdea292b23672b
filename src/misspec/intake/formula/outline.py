"""A formula's own operators, apart from the names, strings and calls between them."""

import ast
import math
import re

from misspec.errors import InputError
from misspec.formula_code import QUOTED, Code

# Both are far above what a model with at most 1,000 parameters needs.
MAX_CHARACTERS = 200_000
MAX_TERMS = 5000
MAX_NESTING = 30


def unquoted(text: str) -> str:
    """The same length of text, with whatever is quoted blanked out."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outline(text: str) -> str:
    """As `unquoted`, with the arguments of calls and the insides of braces blanked out too."""
    shown: list[str] = []
    opened: list[bool] = []
    previous = " "
    for character in unquoted(text):
        if character in "([{":
            is_call = character == "{" or bool(re.match(r"[\w\])]", previous))
            opened.append(is_call or any(opened))
        shown.append("_" if any(opened) else character)
        if character in ")]}" and opened:
            opened.pop()
        if len(opened) > MAX_NESTING:
            raise InputError(f"The formula nests brackets deeper than the limit of {MAX_NESTING}.")
        previous = character if not character.isspace() else previous
    return "".join(shown)


def split(text: str, separator: str) -> list[str]:
    """Split the text at each separator that stands outside all brackets."""
    parts, start, depth = [], 0, 0
    for place, character in enumerate(unquoted(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            parts.append(text[start:place])
            start = place + 1
    return [*parts, text[start:]]


def random_inside(term: str) -> str:
    """What stands in the brackets, if the term is a random effect such as (1 | g)."""
    term = term.strip()
    is_random = term[:1] + term[-1:] == "()" and len(split(term, "|")) == 1 < len(
        split(term[1:-1], "|")
    )
    return term[1:-1] if is_random else ""


def has_random_effects(formula: str) -> bool:
    return any(map(random_inside, split(split(formula, "~")[-1], "+")))


def split_code(code: Code, separator: str) -> list[Code]:
    """As `split`, without the spaces around each part."""
    return [Code.unsealed(part.strip()) for part in split(code.sealed, separator)]


def refuse_long(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "`y ~ .` stands for every column."
        )


def refuse_huge(text: str, columns: int) -> None:
    """Count the terms before the parser expands them, which can take hours."""
    parts = [part for side in re.split(r"[~|]", outline(text)) for part in split(side, "+")]
    count = sum(_most_terms(part, columns) for part in parts if re.search(r"[*:^/]", part))
    if count + len(parts) > MAX_TERMS:
        shown = f"{count + len(parts):,.0f}" if count < 1e12 else "over a trillion"
        raise InputError(
            f"The formula expands to {shown} terms; the limit is {MAX_TERMS:,}. "
            "a*b*c means every interaction: for pairs alone, write (a + b + c)**2."
        )


def _most_terms(part: str, columns: int) -> float:
    def count(node: ast.AST) -> float:
        if isinstance(node, ast.UnaryOp):
            return count(node.operand)
        if not isinstance(node, ast.BinOp):
            return columns if getattr(node, "id", "") == "dot" else 1
        left, right = count(node.left), count(node.right)
        if isinstance(node.op, ast.Pow):
            # The parser forms every ordered product before it merges the equal ones.
            power = min(float(getattr(node.right, "value", 1)), 1e6)
            products = math.exp(min(power * math.log(left), 60))
            return max(products / math.factorial(int(min(power, 3))), power)
        totals = {ast.Mult: left * right + left + right, ast.MatMult: left * right}
        return min(totals.get(type(node.op), left + right), 1e30)

    def atom(match: re.Match[str]) -> str:
        if match[0].isdecimal():
            return match[0].lstrip("0") or "0"
        return "dot" if match[0] == "." else "a"

    code = re.sub(r"[\w.]+(?:\s+_+)*", atom, part).replace(":", "@").replace("^", "**")
    try:
        return count(ast.parse(" ".join(code.split()), mode="eval").body)
    except RecursionError:
        return math.inf
    except (SyntaxError, ValueError, TypeError, OverflowError):
        # The parser will say what is wrong.
        return 2.0 ** min(part.count("*"), 60)

"""Tables as CSV and LaTeX, in which users' text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd

from misspec.tables.store import FORMAT_VERSION, write_atomically

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "`": "",
        "\n": " ",
        "ν": r"$\nu$",
        "σ": r"$\sigma$",
        "×": r"$\times$",
        "†": r"$\dagger$",
    }
)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.map(_inert).rename(columns=_inert).assign(format_version=FORMAT_VERSION)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n").encode())


def latex_table(caption: str, header: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(cell.translate(LATEX) for cell in cells) + r" \\"

    return "\n".join(
        [
            r"\begin{table}[htbp]\centering\footnotesize",
            rf"\caption{{{caption.translate(LATEX)}}}",
            # It shrinks to the line's width only if it is wider.
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            *(r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"),
            r"\end{tabular}}",
            r"\end{table}",
        ]
    )


def latex_paragraph(text: str) -> str:
    return rf"\noindent {text.replace('`', '').translate(LATEX)}"


def write_latex(path: Path, tables: list[str]) -> None:
    # LaTeX holds only so many waiting tables.
    parts = [table if j % 10 else table + "\n\\clearpage" for j, table in enumerate(tables, 1)]
    text = "\n\n".join([r"% Needs \usepackage{booktabs,graphicx}.", *parts])
    write_atomically(path, f"{text}\n".encode())

"""Tables as CSV, LaTeX and Word, in which users' text stays text."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.reports.text import printable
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
        "−": "$-$",
        "\n": " ",
    }
)


def _escaped(text: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    # A letter that LaTeX has no name for is left to the author's own fonts.
    options = {"unknown_char_policy": "keep", "unknown_char_warning": False}
    return str(unicode_to_latex(printable(text).translate(LATEX), non_ascii_only=True, **options))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.map(_inert).rename(columns=_inert).assign(format_version=FORMAT_VERSION)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n").encode())


def latex_table(caption: str, header: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(_escaped(cell) for cell in cells) + r" \\"

    return "\n".join(
        [
            r"\begin{table}[htbp]\centering\footnotesize",
            rf"\caption{{{_escaped(caption)}}}",
            # It shrinks to the line's width only if it is wider.
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            *(r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"),
            r"\end{tabular}}",
            r"\end{table}",
        ]
    )


def latex_frame(caption: str, frame: pd.DataFrame) -> str:
    """Its cells wrap, and it stays where it stands, before its notes."""

    def cell(text: str) -> str:
        # A long name may break after each of these.
        return re.sub(r"(\\_|[(:]|\.(?=\D))", r"\1\\allowbreak{}", _escaped(text))

    width = 0.76 / max(frame.shape[1], 2)
    columns = rf">{{\centering\arraybackslash}}p{{\dimexpr{width:.3f}\linewidth-2\tabcolsep}}"
    first = r">{\raggedright}p{\dimexpr0.23\linewidth-2\tabcolsep}"
    styled = frame.map(cell).rename(index=cell, columns=cell).style
    table = styled.to_latex(
        column_format=first + columns * frame.shape[1],
        hrules=True,
        environment="longtable",
        caption=_escaped(caption),
    )
    # A page may not break within it.
    return "{\\footnotesize\n" + re.sub(r"(?m)\\\\$(?!\n\\(bottomrule|end))", r"\\\\*", table) + "}"


def latex_paragraph(text: str) -> str:
    return rf"\smallskip\noindent {_escaped(text)}"


def write_latex(path: Path, tables: list[str]) -> None:
    # LaTeX holds only so many waiting tables.
    parts = [table if j % 10 else table + "\n\\clearpage" for j, table in enumerate(tables, 1)]
    text = "\n\n".join([r"% Needs \usepackage{array,booktabs,graphicx,longtable}.", *parts])
    write_atomically(path, f"{text}\n".encode())


def write_word(path: Path, tables: list[tuple[str, pd.DataFrame]], paragraphs: list[str]) -> None:
    """Each table has a caption."""
    from docx import Document
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt

    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    for caption, frame in tables:
        heading = document.add_paragraph(printable(caption), "Caption").paragraph_format
        heading.keep_with_next, heading.space_before = True, Pt(12)
        rows = [["", *frame.columns], *frame.itertuples(name=None)]
        table = document.add_table(len(rows), len(rows[0]), "Light Shading")
        # The style's rules stay, without its grey bands.
        look = table._tbl.tblPr.xpath("w:tblLook")[0]
        look.attrib.update({qn("w:val"): "06A0", qn("w:noHBand"): "1"})
        for j, (row, texts) in enumerate(zip(table.rows, rows, strict=True), 1):
            for k, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                paragraph = cell.paragraphs[0]
                paragraph.add_run(printable(text)).font.size = Pt(9)
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if k else WD_ALIGN_PARAGRAPH.LEFT
                paragraph.paragraph_format.keep_with_next = j < len(rows)
    for text in ("", *paragraphs):
        document.add_paragraph(printable(text))
    document.save(written := io.BytesIO())
    # Without the time of day in it, the same table gives the same bytes.
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(timeless := io.BytesIO(), "w") as copy:
        for name in source.namelist():
            copy.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    write_atomically(path, timeless.getvalue())

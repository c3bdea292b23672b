"""HTML from templates, with everything escaped."""

import base64
import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from misspec.methods.table import METHODS
from misspec.reports.effect_text import format_number, survival_sentence
from misspec.reports.gap_text import GAP_NOTE, format_size, gap_range
from misspec.reports.power_text import power_facts, power_sentences, power_title
from misspec.reports.repair_text import effect_warnings, ending, error_name, movement, opening
from misspec.reports.text import (
    failed_checks,
    findings_heading,
    format_mean,
    format_pvalue,
    format_share,
    gap_paragraph,
    handful_sentence,
    verdict_sentence,
)
from misspec.settings import LEVEL
from misspec.version import __version__


def _with_code(text: str) -> Markup:
    """Names in backticks as code. The text is escaped first."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _advice(finding: Any) -> Markup:
    """The advice, with its term as code."""
    before, term, after = finding.advice.partition(finding.term or "\0")
    code = Markup("<code>{}</code>").format(term) if term else ""
    return _with_code(before) + code + _with_code(after)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("misspec.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        pvalue=format_pvalue,
        number=format_number,
        share=format_share,
        findings_heading=findings_heading,
        handful=handful_sentence,
        failed=failed_checks,
        opening=opening,
        survival=survival_sentence,
        ending=ending,
        effect_warnings=effect_warnings,
        movement=movement,
        error_name=error_name,
        verdict=verdict_sentence,
        advice=_advice,
        gap_paragraph=gap_paragraph,
        gap_range=gap_range,
        size=format_size,
        mean=format_mean,
        power_title=power_title,
        power_facts=power_facts,
        power_sentences=power_sentences,
        with_code=_with_code,
        png=lambda image: "data:image/png;base64," + base64.b64encode(image).decode(),
    )
    environment.globals.update(version=__version__, level=LEVEL, gap_note=GAP_NOTE, methods=METHODS)
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)

"""Every direction that the adaptive test scored, as a table for auditing."""

import numpy as np
import pandas as pd

from misspec.methods.adaptive.catalogue import LEARNER_FAMILY
from misspec.methods.adaptive.search import Outcome
from misspec.methods.adaptive.shapes import Kind
from misspec.methods.adaptive.sources import INDEX


def describe_directions(outcome: Outcome) -> pd.DataFrame:
    """A shape reads kind(source, centre, rate), on the standardised source."""
    shapes, sources = outcome.search.shapes, outcome.search.working.sources
    names = [
        source.column.label
        if source.column
        else "(index)"
        if source.subject == INDEX
        else "(radius)"
        for source in sources.all
    ]
    for source in {*(s.row for s in (*sources.tamed, sources.tamed_index) if s)}:
        if source >= len(sources.plain) and sources.all[source] is not sources.index:
            names[source] = f"log {names[source]}"
    for number, axis in enumerate(sources.axes, 1):
        names[axis.row] = f"(axis {number})"
    texts = [
        "1"
        if kind == Kind.ONE
        else f"{Kind(kind).name.lower()}({names[source]}, {centre:.3g}, {rate:.3g})"
        for kind, source, centre, rate in zip(
            shapes.kind, shapes.source, shapes.centre, shapes.rate, strict=True
        )
    ]
    tables = []
    for scored in outcome.scored:
        family, live = scored.family, np.flatnonzero(scored.scores.live)
        described = [" * ".join(texts[shape] for shape in family.factors[j]) for j in live]
        if family.name == LEARNER_FAMILY:
            described = [family.name] * len(live)
        tables.append(
            pd.DataFrame(
                {"family": family.name, "direction": described, "z": scored.scores.z[live]}
            )
        )
    return pd.concat([table for table in tables if len(table)], ignore_index=True)

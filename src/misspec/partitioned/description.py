"""Where and how much a model fails in all rows. The scores say where to look, and one more pass
measures the curves, the subgroups and the gap there."""

from dataclasses import asdict, replace

import numpy as np

from misspec.diagnosis.explain import Explanation, placed, within_gap
from misspec.diagnosis.findings import Finding
from misspec.diagnosis.gap.measure import Gauge, gap_from_bounds
from misspec.diagnosis.gap.probes import clear_grids, clear_score, margin_of
from misspec.diagnosis.means import Means
from misspec.diagnosis.prediction_wording import impossible_finding
from misspec.diagnosis.ranking import MAX_FINDINGS, REPORTED_PVALUE, SIGNIFICANT, rank_findings
from misspec.diagnosis.wording import Wording
from misspec.methods.adaptive.search import JointSearch, SearchResult
from misspec.methods.base import bootstrap_pvalue
from misspec.partitioned.adaptive import SummedAdaptive
from misspec.partitioned.cells import cell_totals, measured, plan_cells
from misspec.partitioned.departure import Departure, magnified
from misspec.partitioned.equation import SummedEquation
from misspec.partitioned.gap import SummedGap
from misspec.partitioned.template import Batch
from misspec.tables.store import Arrays, Record, of_equation, prefixed, under


@np.errstate(invalid="ignore")
def plan_description(test: SummedAdaptive, plan: Arrays, sums: Arrays) -> Record:
    """For each equation: its departure, its grids, and its findings with their cells."""
    joint, standardised = test.searched(plan, sums)
    is_rejected = bootstrap_pvalue(joint.statistic, joint.draws) <= SIGNIFICANT
    live = [k for k, result in enumerate(joint.results) if result.bayes_factors]
    parts: list[Record] = []
    for number in sorted(live, key=lambda k: -joint.results[k].by_key.max()):
        equation, result = test.equations[number], joint.results[number]
        is_reported = not parts or joint.adjusted_pvalue(result.by_key.max()) <= REPORTED_PVALUE
        unit = equation.index_unit(of_equation(sums, number))
        departure = Departure.of(
            equation,
            result,
            standardised[number],
            of_equation(plan, number),
            unit,
            is_rejected and is_reported,
        )
        gap = SummedGap(equation, departure, [])
        gauge, search = Gauge(result, gap.some), magnified(equation, departure)
        gauge.scale, gauge.residual, gauge.count = gap.scale, gap.expected, test.fitted.rows
        found = (
            rank_findings(replace(result, search=search), joint, gauge)[0] if is_reported else []
        )
        # Equations are correlated, so one departure shows in the others too.
        named = [one["variables"] for part in parts for one in part["findings"]]
        found = [placed(f, search.fit, gap.scale.noise) for f in found if f.variables not in named]
        finder = Wording(search).subgroups
        grids = [grid[grid >= 0].tolist() for grid in clear_grids(result, gap.columns)]
        parts.append(
            {
                "equation": number,
                "departure": asdict(departure),
                "grids": grids,
                "clear_share": 0.0 if parts else _clear_share(result, joint, departure),
                "findings": [asdict(replace(finding, curves=[])) for finding in found],
                "cells": [
                    plan_cells(finding, test.fitted.sample, number, finder) for finding in found
                ],
            }
        )
    return {"equations": parts}


def _clear_share(result: SearchResult, joint: JointSearch, departure: Departure) -> float:
    """So much of the departure's size is the leading direction's, beyond the luck of the search."""
    z, clearance = clear_score(result, margin_of(joint))
    return clearance * z / max(z, abs(departure.chi_square) ** 0.5) if clearance else 0.0


class Description:
    def __init__(self, test: SummedAdaptive, plan: Record) -> None:
        self.fitted, self.parts = test.fitted, plan["equations"]
        self.equations: list[SummedEquation] = [test.equations[p["equation"]] for p in self.parts]
        self.gaps = [
            SummedGap(equation, Departure(**part["departure"]), part["grids"])
            for equation, part in zip(self.equations, self.parts, strict=True)
        ]

    def sums(self, batch: Batch) -> Arrays:
        found: Arrays = {}
        for k, (part, gap) in enumerate(zip(self.parts, self.gaps, strict=True)):
            found |= prefixed(f"gap{k}.", gap.sums(batch, gap.equation.features_of(batch)))
            for j, cells in enumerate(part["cells"]):
                found |= prefixed(f"finding{k}.{j}.", cell_totals(cells, batch, part["equation"]))
        return found

    @np.errstate(invalid="ignore")
    def explanation(self, sums: Arrays, pvalue: float) -> Explanation:
        fitted, findings = self.fitted, []
        bounds = [
            (
                one.bounds(under(f"gap{k}.", sums), self.parts[k].get("clear_share", 0.0)),
                one.scale.noise,
            )
            for k, one in enumerate(self.gaps)
        ]
        gap, misfit = gap_from_bounds(
            fitted.random, bounds, self.gaps[0].paired, pvalue <= SIGNIFICANT
        )
        for k, part in enumerate(self.parts):
            means = Means(fitted.random.by_equation[part["equation"]])
            for j, (finding, cells) in enumerate(zip(part["findings"], part["cells"], strict=True)):
                own = measured(
                    Finding.from_dict(finding), cells, under(f"finding{k}.{j}.", sums), means
                )
                findings.append(within_gap(own, gap, misfit))
        if fitted.impossible:
            rows = (
                fitted.template.source.described(int(p)) for p in fitted.sums["impossible.first"]
            )
            first = impossible_finding(fitted.impossible, ", ".join(rows), pvalue)
            findings = [first, *(one for one in findings if one.pvalue <= REPORTED_PVALUE)]
        return Explanation(findings[:MAX_FINDINGS], gap, misfit)

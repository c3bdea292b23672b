import csv

import pandas as pd
import pytest
from matplotlib import pyplot

from misspec import InputError, spec_test
from misspec.reports.exports import latex_table, write_csv

HOSTILE = r"<script>alert(1)</script> $\bad{ & $"


def test_a_hostile_name_stays_text_in_pages_and_figures(data):
    frame = pd.DataFrame({"y": data.y + (data.age - 45) ** 2 / 100, HOSTILE: data.age, "w": data.w})
    result = spec_test("y ~ .", frame)
    assert result.findings[0].variables == [HOSTILE]
    for page in (result.to_html(), result._repr_html_()):
        assert "<script" not in page
        assert "&lt;script&gt;" in page
        assert "data:image/png" in page


def test_plot_draws_the_curves_of_the_top_finding(data):
    data["y"] += (data.age - 45) / 10 * (data.region == "south")
    result = spec_test("y ~ age + income + region", data)
    axis = result.plot().axes[0]
    assert axis.get_xlabel() == "age"
    assert sorted(t.get_text().strip() for t in axis.get_legend().get_texts()) == [
        f"region = {r}" for r in ("east", "north", "south")
    ]
    south = next(curve for curve in result.findings[0].curves if "south" in curve.label)
    assert south.high[0] < 0 < south.low[-1]
    pyplot.close("all")


def test_results_without_findings(data):
    assert "data:image/png" in spec_test("y ~ age", data, method="gp").to_html()
    analytic = spec_test("y ~ age", data, method="ocsvm")
    assert f"{analytic.pvalue:.3f}" in analytic.to_html()
    with pytest.raises(InputError, match="nothing to plot"):
        analytic.plot()


def test_spreadsheet_formulas_and_latex_commands_stay_text(tmp_path):
    write_csv(
        tmp_path / "a.csv", pd.DataFrame({"name": ["=1+1", "@x", "age"], "value": [-1.5, 2, 3]})
    )
    with (tmp_path / "a.csv").open() as handle:
        assert [row[:2] for row in csv.reader(handle)][1:] == [
            ["'=1+1", "-1.5"],
            ["'@x", "2.0"],
            ["age", "3.0"],
        ]
    assert r"\textbackslash{}input\{x\} 5\% a\_b" in latex_table("", ["h"], [[r"\input{x} 5% a_b"]])

"""The documented examples run as written."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT
from matplotlib import pyplot

from misspec import api, powering, repairing

pytestmark = pytest.mark.docs
# The site checks the links of its own pages.
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
NUMBER = r"\d+(?:[.,]\d+)*"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    ("page", "culprit"),
    [("own-model", "age"), ("panels", "x"), ("classes", "x"), ("mixed", "x"), ("repair", "age")],
)
@pytest.mark.filterwarnings("ignore")
def test_the_guide(page, culprit, tmp_path, monkeypatch):
    if page in ("panels", "classes"):
        pytest.importorskip("pyfixest" if page == "panels" else "lifelines")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in blocks(f"docs/{page}.md"):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path("config.yaml").write_text(code)
        else:
            subprocess.run(["bash", "-ec", code], check=True)
    for report in (*Path().glob("wages.html"), Path("results/datasets/report.html")):
        assert f"curvature in <code>{culprit}</code>" in report.read_text()


@pytest.mark.filterwarnings("ignore")
def test_the_page_on_withheld_verdicts():
    ((_, code),) = blocks("docs/verdicts.md")
    exec(code, {})


def test_the_readme_prints_what_it_shows(capsys):
    names, shown = {}, []
    for language, code in blocks("README.md"):
        if language == "python":
            exec(code, names)
        elif language == "text":
            shown += code.splitlines()
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert shown
    assert [line for line in shown if line not in printed] == []


def test_the_readmes_figures_are_those_of_their_pages():
    """Each figure stands once, with its method, on the page that its line links to."""
    text = (ROOT / "README.md").read_text()
    lines = re.findall(r"^- \*\*\[.+?\]\((.+?)\)\.\*\*(.+)", text, re.MULTILINE)
    assert len(lines) == 4
    for page, line in lines:
        known = set(re.findall(NUMBER, (ROOT / page).read_text()))
        assert set(re.findall(NUMBER, line)) - known == set(), page


def test_the_docstrings_examples():
    assert [*map(doctest.testmod, (api, repairing, powering))] == [(0, 3), (0, 2), (0, 4)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", ["gap", "power", "predictions", "large-tables"])
def test_a_page_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(f"docs/{page}.md"):
        if language == "python":
            exec(code, names)
        elif language == "text":
            printed = capsys.readouterr().out
            assert [line for line in code.splitlines() if line not in printed] == []
    assert names


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with the package reticulate")
def test_the_recipe_for_r(tmp_path):
    def rscript(code):
        given = {"cwd": tmp_path, "env": {**os.environ, "RETICULATE_PYTHON": sys.executable}}
        (tmp_path / "recipe.R").write_text(code)
        return subprocess.run(["Rscript", "recipe.R"], capture_output=True, text=True, **given)

    if rscript("library(reticulate); library(lme4); py_config()").returncode:
        pytest.skip("needs lme4, reticulate, and a Python that it can load")
    done = rscript(dict(blocks("docs/coming-from.md"))["r"])
    assert "Coefficients" in done.stdout, done.stderr
    assert "(0 + Days | Subject)" in done.stdout, done.stderr
    assert "misspecified" in (tmp_path / "mpg.html").read_text()

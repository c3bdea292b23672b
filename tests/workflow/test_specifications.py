"""A table of specifications, its appendix, and its archive."""

import hashlib
import io
import json
import shutil
import subprocess
import zipfile

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import misspec, panel, renew_manifest, write_config, write_files
from rocrate.rocrate import ROCrate
from statsmodels.stats.multitest import multipletests

from misspec import InputError, spec_test
from misspec.study.archive import unpack
from misspec.study.audit import audit
from misspec.study.config import load_config
from misspec.study.stored_appendix import holm
from misspec.tables.store import read_json

LABEL = r"=Δ 50% & \input{x} <b>"
SHARED = {"derive": {"v": "y + 0.4 * z**2"}, "cluster": "firm", "effects": ["x"]}
SPECIFICATIONS = [
    {"name": "pooled", "label": LABEL},
    {"name": "within", "absorb": ["firm", "year"], "formula": "y ~ x + z"},
    {"name": "late", "subset": "year >= 2002", "weights": "w", "effects": None},
    {"name": "coded", "formula": "y ~ x + score", "derive": {"y": "y + 2 * score * (score > 0)"}},
    {"name": "curve", "model": "code/curve.py:model", "effects": None},
]
CURVE = """\
from misspec import NonlinearModel
model = NonlinearModel(lambda t, d: t[0] + t[1] * d.x, outcome="y", covariates=["x"], start=[0, 0])
"""


def rows():
    data, rng = panel(), np.random.default_rng(1)
    score = np.where(np.arange(len(data)) % 12, rng.uniform(0, 5, len(data)), -99)
    data = data.assign(firm="SECRETFIRM" + data.firm.astype(str), score=score)
    return data.assign(patient=[f"SECRETNAME{j}" for j in range(len(data))])


def configure(folder, specifications, **more):
    own = {"name": "firms", "file": "../shelf/firms.csv", "formula": "v ~ x + z", **SHARED}
    datasets = [own | {"specifications": specifications} | more]
    write_config(folder, datasets=datasets, n_boot=199, preview={"enabled": False})


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "study"
    (folder / "code").mkdir(parents=True)
    (folder.parent / "shelf").mkdir()
    rows().to_csv(folder.parent / "shelf" / "firms.csv", index=False)
    (folder / "code" / "curve.py").write_text(CURVE)
    configure(folder, SPECIFICATIONS)
    misspec("run", "--cores", 2, cwd=folder)
    misspec("pack", "plain.zip", cwd=folder)
    return folder


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study.parent, tmp_path / "copy") / "study"


def appendix(folder):
    return pd.read_csv(folder / "results/datasets/tables/firms.csv", index_col="specification")


@pytest.mark.filterwarnings("ignore")
def test_each_column_is_what_python_gives(study):
    table = appendix(study)
    assert list(table.index) == [own["name"] for own in SPECIFICATIONS]
    for own in SPECIFICATIONS[:3]:
        given = {"formula": "v ~ x + z", **SHARED} | own
        formula, row = given.pop("formula"), table.loc[given.pop("name")]
        given.pop("label", None)
        result = spec_test(formula, study.parent / "shelf/firms.csv", **given, n_boot=199)
        assert (row.nobs, row.n_clusters, row.pvalue) == (
            result.nobs,
            result.n_clusters,
            result.pvalue,
        )
        assert row.gap_high == pytest.approx(result.gap.high, rel=1e-4)
        for effect in result.effects:
            assert list(row[["x:before", "x:after"]]) == pytest.approx(
                [effect.before, effect.after]
            )
    assert table.finding["pooled"] == "curvature in z"
    assert np.isnan(table.pvalue["coded"]) and "-99" in table.withheld["coded"]
    expected = multipletests(table.pvalue.fillna(1), method="holm")[1]
    np.testing.assert_allclose(table.adjusted_pvalue, expected + 0 * table.pvalue)
    assert audit(study / "results").problems == []


def test_holms_adjustment_is_statsmodels():
    pvalues = np.random.default_rng(0).random(12) ** 3
    np.testing.assert_allclose(holm(list(pvalues)), multipletests(pvalues, method="holm")[1])


def test_the_table_is_stored_once_with_only_the_columns_in_use(study):
    (path,) = (study / "results").rglob("data.parquet")
    assert set(pd.read_parquet(path)) == {"y", "x", "z", "firm", "year", "w", "score"}


def test_a_label_stays_text_in_every_form(study):
    tables = study / "results/datasets/tables"
    assert appendix(study).label["pooled"] == f"'{LABEL}"
    word = docx.Document(tables / "firms.docx")
    assert word.tables[0].cell(0, 1).text == f"(1) {LABEL}"
    assert any(part.text.startswith("Withheld in (4)") for part in word.paragraphs)
    assert r"\input" not in (tables / "firms.tex").read_text()
    assert "&lt;b&gt;" in (study / "results/datasets/report.html").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles_and_fits_its_page(study, tmp_path):
    shutil.copy(study / "results/datasets/tables/firms.tex", tmp_path)
    preamble = r"\documentclass{article}\usepackage{array,booktabs,graphicx,longtable}"
    (tmp_path / "paper.tex").write_text(preamble + r"\begin{document}\input{firms}\end{document}")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True
    )
    assert "in alignment" not in (tmp_path / "paper.log").read_text(errors="replace")


def test_a_change_reruns_only_the_specifications_that_changed(copy):
    def written():
        paths = (copy / "results/datasets/data").glob("*/adaptive/bootstrap.json")
        return {path.parts[-3]: path.stat().st_mtime_ns for path in paths}

    before, changed = written(), [dict(own) for own in SPECIFICATIONS]
    # It needs a column that was not stored.
    changed[2]["formula"], changed[0]["label"] = "v ~ x + z + c", "Pooled"
    configure(copy, changed)
    misspec("run", "--cores", 2, cwd=copy)
    assert {name for name, time in written().items() if time != before[name]} == {"firms.late"}
    assert appendix(copy).label["pooled"] == "Pooled" and "+ c" in appendix(copy).model["late"]
    assert audit(copy / "results").problems == []
    assert "Nothing to be done" in misspec("run", "-n", cwd=copy).stdout
    rows().iloc[1:].to_csv(copy.parent / "shelf/firms.csv", index=False)
    assert misspec("run", "-n", cwd=copy).stdout.count("_specification:\n") == 5


def test_a_mistake_stops_the_run_and_names_its_key(tmp_path):
    rows().to_csv(tmp_path / "d.csv", index=False)
    wrong = [
        {"name": "a", "subset": "yeer > 1"},
        {"name": "b", "derive": {"k": "x +"}},
        {"name": "c"},
    ]
    configure(tmp_path, wrong, file="d.csv")
    said = misspec("run", cwd=tmp_path, check=False).stderr
    assert "specification 'a': `subset`" in said and "specification 'b': `derive` 'k'" in said
    assert not list(tmp_path.glob("results/datasets/**/*.*"))


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ([{"name": "a", "file": "b.csv"}], "specifications.0: unknown key 'file'"),
        ([{"name": "a"}, {"name": "A"}], "two specifications are named 'a'"),
        ([{"name": "a", "formula": None}], "one of formula and model"),
    ],
)
def test_a_wrong_specification_is_named(own, words):
    with pytest.raises(InputError, match=words):
        load_config(
            {
                "datasets": [
                    {"name": "d", "file": "d.csv", "formula": "y ~ x", "specifications": own}
                ]
            }
        )


def test_specifications_of_a_table_in_batches(tmp_path):
    write_files(tmp_path / "t", data := rows())
    own = [{"name": "all"}, {"name": "late", "subset": "year > 2001"}]
    configure(tmp_path, own, file="t", effects=None, read={"partitioned": True})
    misspec("run", "--cores", 2, cwd=tmp_path)
    assert list(appendix(tmp_path).nobs) == [len(data), (data.year > 2001).sum()]
    misspec("pack", "a.zip", cwd=tmp_path)
    assert "Audit passed" in misspec("audit", "a.zip", cwd=tmp_path).stdout


def test_an_edited_table_fails_the_audit(copy):
    path = copy / "results/datasets/tables/firms.csv"
    appendix(copy).assign(adjusted_pvalue=0.9).to_csv(path)
    assert "cannot be packed" in misspec("pack", "a.zip", cwd=copy, check=False).stderr
    renew_manifest(copy / "results/datasets")
    assert any("firms.csv: does not follow" in text for text in audit(copy / "results").problems)


def test_the_default_archive_holds_nothing_by_row(study):
    data, results = rows(), study / "results/datasets/data/firms.pooled"
    residuals = pd.read_parquet(results / "moments-all.parquet").residual
    pictured = read_json(results / "theta-all.json")["quantiles"]["values"]
    marks = ["SECRET", *(repr(float(v))[:11] for v in (*data.y, *data.x, *residuals, *pictured))]
    with zipfile.ZipFile(study / "plain.zip") as archive:
        assert "code/curve.py" in archive.namelist()
        for name in archive.namelist():
            content = archive.read(name)
            if name.endswith(".parquet"):
                assert pd.read_parquet(io.BytesIO(content)).shape == (199, 1)
            elif name.endswith(".docx"):
                content = zipfile.ZipFile(io.BytesIO(content)).read("word/document.xml")
            assert [mark for mark in marks if len(mark) > 5 and mark.encode() in content] == []
        # Only the plot of the effects is left.
        assert archive.read("results/datasets/report.html").count(b"<img") == 1


def test_an_archive_is_an_ro_crate_and_says_what_it_could_not_check(study, tmp_path):
    shutil.copy(study / "plain.zip", tmp_path)
    assert ROCrate(tmp_path / "plain.zip").get("results/datasets/tables/firms.docx")["sha256"]
    said = misspec("audit", "plain.zip", cwd=tmp_path).stdout
    assert "Audit passed" in said and "Not checked: θ" in said
    assert (
        "--with-data" in misspec("audit", "plain.zip", "--rerun", cwd=tmp_path, check=False).stderr
    )


def test_an_archive_with_data_is_rerun_away_from_its_sources(copy, tmp_path):
    misspec("pack", tmp_path / "whole.zip", "--with-data", cwd=copy)
    shutil.rmtree(copy.parent)
    assert "Rerun passed" in misspec("audit", "whole.zip", "--rerun", cwd=tmp_path).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["whole.zip"]


def repacked(study, path, edit):
    with zipfile.ZipFile(study / "plain.zip") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | edit(members)).items():
            archive.writestr(name, content)
    return path


def problems_of(path):
    with unpack.unpacked(path) as root:
        return " ".join(unpack.audit_archive(root, print).problems)


@pytest.mark.parametrize("is_signed_again", [False, True])
def test_an_edited_p_value_fails_without_the_rows(study, tmp_path, is_signed_again):
    name = "results/datasets/data/firms.pooled/adaptive/bootstrap.json"

    def edit(members):
        new = json.dumps(json.loads(members[name]) | {"pvalue": 0.5}).encode()
        old, fresh = (hashlib.sha256(own).hexdigest().encode() for own in (members[name], new))
        crate = members["ro-crate-metadata.json"]
        return {
            name: new,
            "ro-crate-metadata.json": crate.replace(old, fresh) if is_signed_again else crate,
        }

    words = "does not follow from its draws" if is_signed_again else "changed after packing"
    assert words in problems_of(repacked(study, tmp_path / "a.zip", edit))


@pytest.mark.parametrize(
    "name", ["../out.txt", "/out.txt", "a/../../out.txt", r"..\out.txt", "C:/o"]
)
def test_an_archive_cannot_name_a_place_outside_its_folder(study, tmp_path, name):
    with pytest.raises(InputError, match="outside its own folder"):
        problems_of(repacked(study, tmp_path / "a.zip", lambda members: {name: b"x"}))


def test_the_size_limit_applies_before_anything_is_unpacked(study, monkeypatch):
    monkeypatch.setattr(unpack, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="too large"):
        problems_of(study / "plain.zip")


def test_pack_replaces_no_other_file(study):
    assert "exists" in misspec("pack", "config.yaml", cwd=study, check=False).stderr

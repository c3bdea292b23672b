import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from misspec import spec_test
from misspec.fingerprints import checksum
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.models.table import ModelOptions
from misspec.structure.stage import settled_fit
from misspec.study.provenance import build_manifest
from misspec.tables.store import read_json, write_json

ROOT = Path(__file__).resolve().parents[1]
UCI_MIRROR = Path(os.environ.get("MISSPEC_UCI_MIRROR", "")).resolve()
needs_uci = pytest.mark.skipif(
    not os.environ.get("MISSPEC_UCI_MIRROR"),
    reason="needs the UCI files, which are not shipped: name their folder in MISSPEC_UCI_MIRROR",
)


def survey(n=240, seed=0):
    """Every outcome follows its usual model in age, income and region."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, n).round(1),
            "income": rng.lognormal(10, 0.5, n).round(2),
            "region": rng.choice(["north", "south", "east"], n),
            "school": rng.integers(40, size=n),
            "w": rng.uniform(0.5, 2, n).round(2),
        }
    )
    index = (frame.age - 45) / 25 + (frame.income - 25e3) / 4e4 + 0.4 * (frame.region == "north")
    return frame.assign(
        y=(index + rng.standard_normal(n)).round(4),
        voted=(rng.random(n) < 1 / (1 + np.exp(-index))).astype(int),
        visits=rng.poisson(np.exp(0.5 * index) * frame.w * rng.gamma(3, 1 / 3, n)),
        cost=np.exp(0.5 * index) * rng.gamma(4, 0.25, n),
    )


def bent(departure, n=600, q=4, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, q))).rename(columns=lambda j: f"x{j + 1}")
    frame["g"] = rng.choice(list("abcd"), n)
    return frame.assign(y=frame.x1 + 0.6 * frame.x2 + departure(frame) + rng.standard_normal(n))


def panel(firms=120, years=5, seed=0):
    """Unbalanced. `y` and `c` follow linear and Poisson models in x and z, with effects."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.flatnonzero(rng.random(firms * years) < 0.9), years)
    effect = rng.normal(size=firms)[firm] + 0.2 * year
    x, z, noise, shock = rng.normal(size=(4, len(firm)))
    x += 0.5 * effect
    return pd.DataFrame(
        {
            "firm": firm,
            "year": 2000 + year,
            "state": firm // 3,
            "boss": rng.integers(50, size=len(firm)),
            "w": rng.uniform(0.5, 2, len(firm)),
            "x": x,
            "z": z,
            "p": z + 0.5 * noise + shock,
            "y": x - z + effect + noise,
            "c": rng.poisson(np.exp(0.3 * (x - z + effect))),
        }
    )


def renew_manifest(folder):
    """What someone would do to hide an edit from the checksums."""
    old = read_json(folder / "provenance.json")
    checksums = {folder / name: checksum(folder / name) for name in old["files"]}
    renewed = build_manifest(folder, checksums, config=old["config"], sources=old["sources"])
    write_json(folder / "provenance.json", renewed)
    if (front := folder.parent / "provenance.json").exists():
        covered = [folder.parent / name for name in read_json(front)["files"]]
        write_json(front, build_manifest(folder.parent, {p: checksum(p) for p in covered}))


def model_and_fit(formula, data, roles=None, **options):
    model = build_model(Request(formula, data, None, ModelOptions(**options), roles or Roles()))
    return model, settled_fit(model)


def pvalue(*model, **options):
    """The one-class SVM's analytic p-value, which moves with any change in the inputs."""
    return spec_test(*model, **{"method": "ocsvm", **options}).pvalue


def misspec(*arguments, cwd=None, check=True, env=None, python=sys.executable):
    command = [str(python), "-m", "misspec", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def write_config(folder, **config):
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


def write_files(folder, frame, count=3):
    folder.mkdir(parents=True, exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder

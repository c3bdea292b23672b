"""A test from its stored inputs. The workflow's steps and the audit share this."""

from collections.abc import Mapping
from pathlib import Path

from misspec.methods.base import Method
from misspec.methods.procedure import method_of
from misspec.settings import Settings
from misspec.study.files import load_fit, load_split
from misspec.tables.store import read_parquet


def load_test(method: str, inputs: Mapping[str, Path], settings: Settings) -> Method:
    """`inputs` has theta and moments, and as far as they exist yet, split and direction."""
    fit = load_fit(inputs["theta"], inputs["moments"])
    split = load_split(inputs["split"], fit.sample) if "split" in inputs else None
    test = method_of(method)(fit, settings, split)
    if "direction" in inputs:
        test.restore(read_parquet(inputs["direction"]))
    return test

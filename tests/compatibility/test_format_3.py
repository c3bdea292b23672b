"""`format-3.tar.xz` is a small study of made-up data, as the release b99a787 wrote it."""

import tarfile
from pathlib import Path

import pytest
from helpers import misspec


@pytest.fixture
def study(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-3.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_it_passes_the_audit(study):
    printed = misspec("audit", "results", cwd=study).stdout.splitlines()
    assert (
        printed[-1] == "Audit passed: 77 checksums, 8 results recomputed, 1 checked only in part."
    )

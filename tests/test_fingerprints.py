"""A large file is read once, and no edit slips past."""

import os
import subprocess
import sys

import pytest

from misspec import fingerprints
from misspec.fingerprints import LARGE_BYTES, fingerprint, is_unchanged


@pytest.fixture
def reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen, checksum = [], fingerprints.checksum
    monkeypatch.setattr(fingerprints, "checksum", lambda path: seen.append(path) or checksum(path))
    return seen


def test_a_large_file_is_read_only_after_it_was_touched_and_then_once(reads, tmp_path):
    (path := tmp_path / "table").write_bytes(bytes(LARGE_BYTES))
    recorded = fingerprint(path)
    assert is_unchanged(path, recorded) and len(reads) == 1
    (tmp_path / ".snakemake").mkdir()
    os.utime(path, (1e9, 1e9))
    assert is_unchanged(path, recorded) and is_unchanged(path, recorded) and len(reads) == 2
    path.write_bytes(bytes(LARGE_BYTES + 1))
    assert not is_unchanged(path, recorded) and len(reads) == 2


def test_an_edit_shows_under_the_same_size_and_date(reads, tmp_path):
    (path := tmp_path / "table").write_bytes(bytes(LARGE_BYTES))
    os.utime(path, (1e9, 1e9))
    recorded, changed = fingerprint(path), path.stat().st_ctime_ns
    # The file system's clock moves in ticks.
    while path.stat().st_ctime_ns == changed:
        path.write_bytes(b"1" * LARGE_BYTES)
        os.utime(path, (1e9, 1e9))
    assert not is_unchanged(path, recorded)


def test_the_users_modules_are_found_and_named_without_their_folders(tmp_path):
    files = {
        "study/a/model.py": "import sys; sys.path.append('../lib')\nfrom own import v\nimport near",
        "study/a/own.py": "import statistics, far.part\nv = 1",
        "study/b/model.py": "from own import v\nopen('out', 'w').close(); open('out').close()",
        "study/b/own.py": "v = 2",
        "lib/near.py": "",
        "elsewhere/far/__init__.py": "",
        "elsewhere/far/part.py": "",
    }
    for name, code in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(code)
    program = (
        "from misspec.user_code import load_reference as load; from misspec import user_files;"
        "print(load('a/model.py:v'), load('b/model.py:v'), *sorted(user_files.used_files()))"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path / "elsewhere")}
    said = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path / "study", env=env)
    assert said.decode().split() == [
        *("1", "2", "$PYTHONPATH/far/__init__.py", "$PYTHONPATH/far/part.py", "../lib/near.py"),
        *("a/model.py", "a/own.py", "b/model.py", "b/own.py"),
    ]

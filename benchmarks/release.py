"""The released code, as a yardstick."""

import io
import subprocess
import tarfile
from pathlib import Path

RELEASE = "f34cc2f"
ROOT = Path(__file__).resolve().parents[1]


def released_code(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / RELEASE, filter="data")
    return folder / RELEASE

"""A study's manifest: its settings, package versions, and a checksum of every file."""

import hashlib
import json
import platform
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from misspec.tables.store import Record
from misspec.version import __version__

PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "scikit-learn", "statsmodels", "formulaic")


@cache
def package_versions() -> dict[str, str]:
    # An imported package tells its version sooner than its metadata does.
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in PACKAGES}
    versions = {name: version or metadata.version(name) for name, version in loaded.items()}
    return {"python": platform.python_version(), "misspec": __version__, **versions}


def build_manifest(folder: Path, checksums: Mapping[Path, str], **facts: Any) -> Record:
    files = {path.relative_to(folder).as_posix(): checksums[path] for path in sorted(checksums)}
    manifest = {**facts, "packages": package_versions(), "files": files}
    return {**manifest, "digest": digest_of(manifest)}


def digest_of(manifest: Record) -> str:
    """The checksum of the manifest itself, which cannot list it."""
    content = {key: manifest[key] for key in manifest.keys() - {"format_version", "digest"}}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

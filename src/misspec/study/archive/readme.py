"""An archive's README, and its list of packages."""

import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from misspec.study.archive.sources import LIBRARY
from misspec.study.paths import SEPARATOR
from misspec.tables.store import Record


def requirements(recorded: dict[str, str]) -> str:
    """All that misspec needs, as installed here. What the run recorded takes precedence."""
    versions, waiting = dict[str, str](), ["misspec"]
    while waiting:
        name = re.sub(r"[_.]", "-", waiting.pop().lower())
        # A package for another system is not installed.
        with suppress(metadata.PackageNotFoundError):
            if name not in versions:
                versions[name] = metadata.version(name)
                needed = (line for line in metadata.requires(name) or () if "extra ==" not in line)
                waiting += [re.split(r"[^\w.-]", line)[0] for line in needed]
    versions |= recorded
    own = f"# For misspec {versions.pop('misspec')}, on Python {versions.pop('python')}.\n"
    return own + "".join(f"{name}=={versions[name]}\n" for name in sorted(versions))


def readme(results: Path, manifests: dict[str, Record], sources: Record, has_data: bool) -> str:
    """`sources` has each one's place, checksum, and whether it is in the archive."""
    times = (pd.read_csv(path, sep="\t")["s"].sum() for path in results.glob("benchmarks/**/*.tsv"))
    datasets = manifests.get("datasets", {}).get("config", {}).get("datasets", ())
    loader = PackageLoader("misspec.reports")
    template = Environment(loader=loader, undefined=StrictUndefined, trim_blocks=True)
    return template.get_template("archive.md").render(
        manifests=manifests,
        packages=next(iter(manifests.values()))["packages"],
        datasets=datasets,
        sources=sources,
        has_data=has_data,
        has_library=any(place.startswith(f"{LIBRARY}/") for place in sources),
        seconds=round(sum(times)),
        separator=SEPARATOR,
    )

"""`misspec pack`."""

import hashlib
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import yaml

from misspec.errors import InputError, listing
from misspec.fingerprints import checksum
from misspec.study.archive.readme import readme, requirements
from misspec.study.archive.sources import Places, relocated, table_names
from misspec.study.archive.without_rows import is_whole, redacted
from misspec.study.audit import Progress, audit
from misspec.study.audit_sources import study_of, working_folder
from misspec.study.config_files import DEFAULT_FILE
from misspec.study.paths import CONTENTS, CRATE, DATA_STUDIES, MANIFEST, RESULTS
from misspec.tables.store import FORMAT_VERSION, Record, read_json
from misspec.user_files import located

# Each is a file to copy, or its content.
Members = dict[str, Path | bytes]


def pack(results: Path, out: Path, has_data: bool, progress: Progress) -> int:
    """The number of files. Only results that pass the audit are packed."""
    if out.exists() and not _is_ours(out):
        raise InputError(f"{out} exists, and is no archive of misspec's. Name another file.")
    report = audit(results, progress)
    if report.problems or results in report.studies:
        cause = "\n".join(report.problems) or "Name the folder that holds all the studies."
        raise InputError(f"{results} cannot be packed.\n{cause}")
    base = working_folder(report.studies[0])
    manifests = {study_of(own := read_json(folder / MANIFEST)): own for folder in report.studies}
    checksums = {name: sha for own in manifests.values() for name, sha in own["sources"].items()}
    config = {key: value for own in manifests.values() for key, value in own["config"].items()}
    places = Places([*checksums, *table_names(config)], base)
    # Whatever else the user's code has read may be data.
    held = {name: located(name, base) for name in checksums if has_data or name.endswith(".py")}
    if absent := [name for name, path in held.items() if not path.is_file()]:
        raise InputError(f"The archive needs {listing(absent)}, which the study read.")
    contents = {
        "format_version": FORMAT_VERSION,
        "has_data": has_data,
        "sources": {name: places.of(name) for name in checksums},
        # Studies that ran at different times may differ in their seeds.
        "configs": {study: relocated(own["config"], places.of) for study, own in manifests.items()},
    }
    listed = {places.of(name): (sha, name in held) for name, sha in checksums.items()}
    written = {
        "README.md": readme(results, manifests, listed, has_data),
        "requirements.txt": requirements(next(iter(manifests.values()))["packages"]),
        DEFAULT_FILE.name: yaml.safe_dump(
            relocated(config, places.of), sort_keys=False, allow_unicode=True
        ),
        CONTENTS: json.dumps(contents, indent=1),
    }
    members: Members = {name: text.encode() for name, text in written.items()}
    members |= {f"{RESULTS.name}/{n}": own for n, own in _results(results, manifests, has_data)}
    if taken := sorted(members.keys() & set(map(places.of, held))):
        raise InputError(f"An archive has a {listing(taken)} of its own. Rename the study's.")
    members |= {places.of(name): path for name, path in held.items()}
    progress(f"Writing {out}")
    _write(out, members | {CRATE: _crate(members)})
    return len(members) + 1


def _is_ours(path: Path) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, CONTENTS).exists()


def _results(root: Path, manifests: Record, has_data: bool) -> Iterator[tuple[str, Path | bytes]]:
    yield from ((name, root / name) for name in (MANIFEST, "index.html") if (root / name).is_file())
    for study, manifest in manifests.items():
        for name in (MANIFEST, *manifest["files"]):
            if has_data or study not in DATA_STUDIES or name == MANIFEST or is_whole(name):
                yield f"{study}/{name}", root / study / name
            elif (content := redacted(root / study, name)) is not None:
                yield f"{study}/{name}", content


def _crate(members: Members) -> bytes:
    from rocrate.rocrate import ROCrate

    crate = ROCrate()
    crate.name = "Specification tests"
    crate.description = "A misspec study: its configuration, code, results and package versions."
    crate.license = "The authors of the study have not stated one here."
    for name, own in members.items():
        digest = checksum(own) if isinstance(own, Path) else hashlib.sha256(own).hexdigest()
        size = own.stat().st_size if isinstance(own, Path) else len(own)
        crate.add_file(
            None, name, properties={"name": name, "sha256": digest, "contentSize": str(size)}
        )
    return json.dumps(crate.metadata.generate(), indent=1).encode()


def _write(out: Path, members: Members) -> None:
    """A failure leaves any earlier archive as it was."""
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        partial = Path(scratch, out.name)
        with zipfile.ZipFile(
            partial, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False
        ) as archive:
            for name, own in members.items():
                if isinstance(own, Path):
                    archive.write(own, name)
                else:
                    archive.writestr(name, own)
        os.replace(partial, out)

"""The modules that a user's code imports and the files it reads. Results rest on them."""

import os
import site
import sys
import sysconfig
from collections.abc import Sequence
from functools import cache
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

from misspec.fingerprints import Fingerprint, fingerprint, from_here

# A name that starts so stands for the first such file on Python's import path.
ON_IMPORT_PATH = "$PYTHONPATH/"
SYSTEM_FOLDERS = ("/dev", "/proc", "/sys", "/etc", "/usr/share")


def located(name: str, folder: Path = Path()) -> Path:
    """Where the file with a recorded name is now, for a study in that folder."""
    if name.startswith(ON_IMPORT_PATH):
        found = (Path(entry, name.removeprefix(ON_IMPORT_PATH)) for entry in sys.path)
        return next((path for path in found if path.is_file()), Path(name))
    return folder / os.path.expanduser(name)


class _FromSource(SourceFileLoader):
    """Python's cached bytecode goes by date and size, and so can miss an edit."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class UserFiles:
    """An import hook and an audit hook. Installed packages are not the user's own."""

    def __init__(self) -> None:
        places = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
        places += [*site.getsitepackages(), site.getusersitepackages(), *SYSTEM_FOLDERS]
        self._installed = tuple(f"{place}{os.sep}" for place in (*places, Path(__file__).parent))
        self._import_path = [Path(os.path.abspath(entry)) for entry in sys.path]
        self._code: set[str] = set()
        self._written: set[str] = set()
        self._read: dict[str, Fingerprint] = {}
        self._modules: set[str] = set()
        self._folder = ""
        sys.meta_path.insert(0, self)
        sys.addaudithook(self._notice)

    @property
    def used(self) -> dict[str, Fingerprint]:
        """A file that the code writes or removes is its scratch space, and no source."""
        return {
            name: found
            for name, found in self._read.items()
            if name not in self._written and located(name).is_file()
        }

    def enter(self, path: str, name: str) -> None:
        """The file is about to run. It may import from its own folder."""
        self._code.add(path)
        self._read.setdefault(name, fingerprint(Path(path)))
        if (folder := os.path.abspath(Path(path).parent)) != self._folder:
            # Another folder may have modules of the same names.
            for module in self._modules:
                sys.modules.pop(module, None)
            if self._folder in sys.path and Path(self._folder) not in self._import_path:
                sys.path.remove(self._folder)
            sys.path.append(folder)
            self._folder = folder

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (other.find_spec(name, path, target) for other in others)), None)
        if spec and spec.has_location and spec.origin and self._is_own(spec.origin):
            self._code.add(spec.origin)
            self._modules.add(name)
            for known_as in self._names(Path(os.path.abspath(spec.origin)), name):
                self._read.setdefault(known_as, fingerprint(Path(spec.origin)))
            if type(spec.loader) is SourceFileLoader:
                spec.loader = _FromSource(name, spec.origin)
        return spec

    def _names(self, file: Path, module: str) -> list[str]:
        root = file.parents[module.count(".") + (file.stem == "__init__")]
        if root not in self._import_path or root in (Path(self._folder), Path.cwd()):
            return [from_here(file)]
        beside = [from_here(file)] if file.is_relative_to(Path.cwd()) else []
        return [ON_IMPORT_PATH + file.relative_to(root).as_posix(), *beside]

    def _is_own(self, file: str) -> bool:
        return not os.path.abspath(file).startswith(self._installed) and (
            "site-packages" not in file
        )

    def _notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int):
            return
        file, frame = os.fsdecode(arguments[0]), sys._getframe(1)
        if not (self._is_own(file) and self._is_users_call(frame)):
            return
        name = from_here(Path(file))
        if arguments[2] & (os.O_WRONLY | os.O_RDWR):
            self._written.add(name)
        elif name not in self._read and os.path.isfile(file) and os.access(file, os.R_OK):
            self._read[name] = fingerprint(Path(file))

    def _is_users_call(self, frame: FrameType | None) -> bool:
        """What a package reads as it is imported, and what we read here, is not the user's."""
        while frame and frame.f_code.co_filename not in self._code:
            if frame.f_code.co_filename.startswith((__file__, "<frozen importlib")):
                return False
            frame = frame.f_back
        return frame is not None


@cache
def user_files() -> UserFiles:
    return UserFiles()


def used_files() -> dict[str, Fingerprint]:
    return user_files().used if user_files.cache_info().currsize else {}

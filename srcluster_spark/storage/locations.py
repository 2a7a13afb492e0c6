"""Paths, whatever file system they are on."""

import glob
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from srcluster_spark.errors import InvalidInputError


class Location(ABC):
    """One that can be read."""

    text: str  # as the user gave it

    @property
    @abstractmethod
    def address(self) -> str:
        """In full, as far as is known, with no slash at its end."""

    @abstractmethod
    def at(self, address: str) -> "Location":
        """Another path on the same file system."""

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """What the folder holds. A file lists itself."""

    @abstractmethod
    def matches(self) -> list["Location"]:
        """The files and folders that this path or glob names."""

    @abstractmethod
    def read(self) -> bytes: ...

    @property
    def name(self) -> str:
        return self.address.rpartition("/")[2]

    def parents(self) -> list[str]:
        """Their addresses, the nearest first."""
        root, _, path = self.address.partition("://")
        prefix = f"{root}://{path.partition('/')[0]}" if path else root.partition("/")[0]
        parts = self.address.removeprefix(prefix).split("/")
        return [prefix + ("/".join(parts[:count]) or "/") for count in range(len(parts) - 1, 0, -1)]

    def below(self, name: str) -> str:
        return f"{self.address.rstrip('/')}/{name}"

    def __truediv__(self, name: str) -> "Location":
        return self.at(self.below(name))

    def local_path(self) -> Path | None:
        return None

    def resolved(self) -> str:
        local = self.local_path()
        return str(local.resolve()) if local else self.address

    def contains(self, other: "Location") -> bool:
        return f"{other.resolved().rstrip('/')}/".startswith(f"{self.resolved().rstrip('/')}/")


class WritableLocation(Location):
    @abstractmethod
    def at(self, address: str) -> "WritableLocation": ...

    @abstractmethod
    def write(self, content: bytes) -> None: ...

    @abstractmethod
    def delete(self) -> None: ...

    @abstractmethod
    def modified(self) -> float: ...

    def move(self, target: "WritableLocation") -> bool:
        """Of a folder. False, and nothing is changed, if `target` holds anything."""
        here, there = self.local_path(), target.local_path()
        assert here and there  # noqa: PT018
        try:
            here.rename(there)
        except OSError:
            return False
        return True

    def __truediv__(self, name: str) -> "WritableLocation":
        return self.at(self.below(name))

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """By their paths within this folder."""
        for name, content in files.items():
            (self / name).write(content)


class LocalLocation(WritableLocation):
    """On this machine, without Java."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._path = Path(text.removeprefix("file://") if text.startswith("file:///") else text.removeprefix("file:"))

    @property
    def address(self) -> str:
        return os.path.abspath(self._path)  # noqa: PTH100 (which, unlike resolve, keeps a link's name)

    def at(self, address: str) -> "LocalLocation":
        return LocalLocation(address)

    def local_path(self) -> Path:
        return Path(self.address)

    def exists(self) -> bool:
        with self._errors("open"):
            return self._path.exists()

    def names(self) -> list[str]:
        with self._errors("list"):
            return sorted(each.name for each in self._path.iterdir()) if self._path.is_dir() else [self.name]

    def matches(self) -> list[Location]:
        # From Hadoop's patterns to Python's. A star finds at least what braces would.
        pattern = re.sub(r"\\(.)|\{[^{}/]*\}", lambda found: glob.escape(found[1]) if found[1] else "*", self.address)
        return [self.at(each) for each in sorted(glob.glob(pattern))]  # noqa: PTH207

    def read(self) -> bytes:
        with self._errors("read"):
            return self._path.read_bytes()

    def write(self, content: bytes) -> None:
        with self._errors("write"):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_bytes(content)

    def delete(self) -> None:
        with self._errors("delete"), suppress(FileNotFoundError, NotADirectoryError):
            shutil.rmtree(self._path) if self._path.is_dir() and not self._path.is_symlink() else self._path.unlink()

    def modified(self) -> float:
        with self._errors("open"):
            return self._path.stat().st_mtime

    @contextmanager
    def _errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InvalidInputError(f"cannot {verb} {self.text}: {error.strerror}.") from None


def unglobbed(path: str) -> str:
    """A pattern of Hadoop's that names this path alone."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)

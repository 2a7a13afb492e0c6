"""Paths, whatever file system they are on."""

import errno
import glob
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from srcluster_spark.errors import InvalidInputError, StoreError

_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN)  # of a mounted store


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
    renames_at_once = True

    @abstractmethod
    def at(self, address: str) -> "WritableLocation": ...

    @abstractmethod
    def write(self, content: bytes) -> None: ...

    @abstractmethod
    def delete(self) -> None: ...

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def prune(self) -> None:
        """Delete the folder if it is empty."""

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def modified(self) -> float:
        """In seconds."""

    @abstractmethod
    def move(self, target: "WritableLocation") -> bool:
        """Of a file or folder. False, and nothing is changed, if `target` is a folder that holds anything."""

    def __truediv__(self, name: str) -> "WritableLocation":
        return self.at(self.below(name))

    def entries(self) -> list[str]:
        """What must be moved to empty the folder, by the paths within it."""
        return self.names()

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

    def make_folder(self) -> None:
        with self._errors("write"):
            self._path.mkdir(parents=True, exist_ok=True)

    def prune(self) -> None:
        with suppress(OSError):
            self._path.rmdir()

    def is_folder(self) -> bool:
        return self._path.is_dir()

    def modified(self) -> float:
        with self._errors("open"):
            return self._path.stat().st_mtime

    def move(self, target: WritableLocation) -> bool:
        try:
            self._path.rename(str(target.local_path()))
        except OSError:
            return False
        return True

    @contextmanager
    def _errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = StoreError if error.errno in _PASSING else InvalidInputError
            raise kind(f"cannot {verb} {self.text}: {error.strerror}.") from None


def refuse_keys_in(path: str) -> None:
    if re.match(r"[\w+.-]+://[^/@:]*:[^@]*@", path):
        raise InvalidInputError(
            "a path holds a key, which would show in logs and reports.\n"
            "Give keys as Spark properties, such as spark.hadoop.fs.s3a.secret.key."
        )


def starts_with_a_colon_name(path: str) -> bool:
    """Hadoop would take what precedes the colon of 2026-01-31T02:15 for the name of a store."""
    return bool(re.match(r"[^/]*:(?!/)", path))


def is_url(path: str) -> bool:
    """Of another store than this machine's disks."""
    return bool(re.match(r"(?!file:)[a-zA-Z][\w+.-]+:/", path))


def unglobbed(path: str) -> str:
    """A pattern of Hadoop's that names this path alone."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)

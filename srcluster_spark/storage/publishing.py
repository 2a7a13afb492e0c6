"""A result becomes visible whole, and its folder keeps what its owner gave it.

A folder that is new, or on a local disk, is filled under a hidden name beside its place, and takes that in one step.
Any other stays where it is, and `replacing.py` changes what it holds.
"""

import ctypes
import os
import stat
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from srcluster_spark.errors import InvalidInputError, StoreError
from srcluster_spark.storage.locations import WritableLocation
from srcluster_spark.storage.replacing import UNFINISHED, replace_contents, taken

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def publish(
    target: WritableLocation, *, overwrite: bool, check: Callable[[], None] = lambda: None
) -> Iterator[WritableLocation]:
    """Gives a hidden folder to fill, which becomes `target` if the block ends well.

    `check` is asked just before that, since another run may have finished meanwhile.
    """
    target, mark = _followed(target), uuid.uuid4().hex[:12]
    is_new, beside = not target.exists(), _beside(target, mark)
    is_beside = target.renames_at_once if is_new else not target.is_folder() or _made_like(target, beside)
    staged = beside if is_beside else target / f"{UNFINISHED}{mark}"
    try:
        yield staged
        if is_beside:
            check()
        if not (is_beside and _take_place(staged, target, overwrite=overwrite)):
            replace_contents(target, staged, mark, overwrite=overwrite, check=check)
    finally:
        with suppress(InvalidInputError, StoreError):  # the result stands, or an earlier error says more
            staged.delete()
            if is_new and not is_beside:
                target.prune()


def require_writable(target: WritableLocation) -> None:
    """Fail now, not after the work. Leaves nothing behind, not even a missing parent of a real folder."""
    target = _followed(target)
    folder, is_new = target, not target.exists()
    if is_new and target.renames_at_once:
        folder = next(each for each in map(target.at, target.parents()) if each.exists())
    probe = folder / f"{UNFINISHED}{uuid.uuid4().hex[:12]}"
    try:
        probe.write(b"")
    except InvalidInputError:
        if not target.local_path():
            raise
        raise InvalidInputError(
            f"cannot write {target.text}: {folder.local_path()} is not a folder that this user may write to.\n"
            "Choose another --output."
        ) from None
    probe.delete()
    if is_new and folder is target:
        target.prune()


def _followed(target: WritableLocation) -> WritableLocation:
    """A link stays, and leads to the result."""
    path = target.local_path()
    return target.at(f"file:{path.resolve()}") if path and path.is_symlink() else target


def _beside(target: WritableLocation, mark: str) -> WritableLocation:
    if not target.name or not (parents := target.parents()):
        raise InvalidInputError(f"{target.text} is the root of its file system. Name a folder within it.")
    return target.at(parents[0]) / f".{target.name}.unfinished-{mark}"


def _made_like(target: WritableLocation, twin: WritableLocation) -> bool:
    """Whether a local folder could be given the same owner, mode, ACLs and other attributes."""
    old, new = target.local_path(), twin.local_path()
    if not (old and new and hasattr(os, "listxattr")):
        return False
    try:
        if old.is_mount() or old.samefile(Path.cwd()):
            return False
        new.mkdir(0o700, exist_ok=True)
        status, attributes = old.stat(), _attributes(old)
        os.chown(new, status.st_uid, status.st_gid)
        for name in _attributes(new).keys() - attributes.keys():  # inherited from the parent
            os.removexattr(new, name)
        for name, value in attributes.items() - _attributes(new).items():
            os.setxattr(new, name, value)
        new.chmod(stat.S_IMODE(status.st_mode))
        if (new.stat().st_mode, new.stat().st_dev) == (status.st_mode, status.st_dev):
            return True
    except OSError:
        pass
    with suppress(OSError):
        new.rmdir()
    return False


def _attributes(folder: Path) -> dict[str, bytes]:
    return {name: os.getxattr(folder, name) for name in os.listxattr(folder)}


def _take_place(staged: WritableLocation, target: WritableLocation, *, overwrite: bool) -> bool:
    """In one step. False where the store cannot."""
    if target.exists() and not target.is_folder():
        if not overwrite:
            raise taken(target)
        if _exchange(staged, target):
            return True
        target.delete()
    if not target.exists():
        return staged.move(target)
    return _made_like(target, staged) and (_exchange(staged, target) if overwrite else staged.move(target))


def _exchange(first: WritableLocation, second: WritableLocation) -> bool:
    """Swap two local paths in one step, which Linux can do on most file systems."""
    paths = [first.local_path(), second.local_path()]
    with suppress(AttributeError, OSError, TypeError):
        if paths[0] and paths[1]:
            arguments = (_AT_FDCWD, os.fsencode(paths[0]), _AT_FDCWD, os.fsencode(paths[1]), _RENAME_EXCHANGE)
            return bool(ctypes.CDLL(None).renameat2(*arguments) == 0)
    return False

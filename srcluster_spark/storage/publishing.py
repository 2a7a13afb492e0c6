"""A folder appears whole or not at all, and what it replaces stays until then."""

import ctypes
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.storage.locations import WritableLocation, unglobbed

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def publish(target: WritableLocation, *, overwrite: bool) -> Iterator[WritableLocation]:
    """Gives a hidden folder beside `target` to fill, which becomes `target` if the block ends well."""
    mark = uuid.uuid4().hex[:12]
    staged = _beside(target, f"unfinished-{mark}")
    try:
        yield staged
        if not (overwrite and target.exists()):
            _move(staged, target)
        elif not _exchange(staged, target):
            earlier = _beside(target, f"replaced-{mark}")
            _move(target, earlier)
            try:
                _move(staged, target)
            except BaseException:
                restore(target)
                raise
            earlier.delete()
    finally:
        staged.delete()


def require_writable(target: WritableLocation) -> None:
    """Fail now, not after the work. Leaves nothing behind, not even a missing parent."""
    top = target
    for parent in map(target.at, target.parents()[:-1]):
        if parent.exists():
            break
        top = parent
    probe = _beside(top, f"unfinished-{uuid.uuid4().hex[:12]}")
    try:
        probe.write(b"")
    except InvalidInputError:
        raise InvalidInputError(
            f"cannot write {target.text}: {top.parents()[0]} is not a folder that this user may write to.\n"
            "Choose another --output."
        ) from None
    probe.delete()


def restore(target: WritableLocation) -> None:
    """Put back an earlier folder, if a run died in the moment between moving it away and moving its own in."""
    if not target.exists():
        pattern = target.at(unglobbed(_beside(target, "replaced-").address) + "*")
        if found := [target.at(each.address) for each in pattern.matches()]:
            _move(max(found, key=lambda each: each.modified()), target)


def _beside(target: WritableLocation, suffix: str) -> WritableLocation:
    if not target.name or not (parents := target.parents()):
        raise InvalidInputError(f"{target.text} is the root of its file system. Name a folder within it.")
    return target.at(parents[0]) / f".{target.name}.{suffix}"


def _exchange(first: WritableLocation, second: WritableLocation) -> bool:
    """Swap two local folders in one step, which Linux can do on most file systems."""
    paths = [first.local_path(), second.local_path()]
    with suppress(AttributeError, OSError, TypeError):
        if paths[0] and paths[1]:
            arguments = (_AT_FDCWD, os.fsencode(paths[0]), _AT_FDCWD, os.fsencode(paths[1]), _RENAME_EXCHANGE)
            return bool(ctypes.CDLL(None).renameat2(*arguments) == 0)
    return False


def _move(source: WritableLocation, target: WritableLocation) -> None:
    if not source.move(target):
        raise InvalidInputError(
            f"could not put the result at {target.text}: another run wrote there first, or it is not writable.\n"
            "What is there is untouched."
        )

"""Brings this package to the executors inside the functions that need it.

Nothing is added to the session, so it works for a lazy `transform` and under Spark Connect alike. An executor that has
these very sources installed uses its own.
"""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module, resources
from importlib.util import find_spec, spec_from_loader
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pyspark import cloudpickle

_PACKAGE = "srcluster_spark"
_DRIVER_ONLY = ("job", "classic", "connect", "__pycache__")


def shipped(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, for a Python that may lack this package or have another version of it."""
    pickled, install = cloudpickle.dumps(function), _installer()
    loaded: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if not loaded:
            install()
            loaded.append(pickle.loads(pickled))
        return loaded[0](*arguments)

    return call


def _sources(folder: Any, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda each: each.name):
        if entry.name.endswith(".py"):
            yield path + entry.name, entry.read_bytes()
        elif entry.is_dir() and entry.name not in _DRIVER_ONLY:
            yield from _sources(entry, f"{path}{entry.name}/")


@cache
def _installer() -> Callable[[], None]:
    """A nested function travels by value. This one uses the standard library alone."""
    package, packed = _PACKAGE, zlib.compress(pickle.dumps(dict(_sources(resources.files(_PACKAGE), ""))))
    digest = hashlib.sha256(packed).hexdigest()

    def install() -> None:
        if getattr(sys.modules.get(package), "_sources", None) == digest:
            return
        sources: dict[str, bytes] = pickle.loads(zlib.decompress(packed))

        def find(name: str, *_: object) -> Any:
            stem = (name + ".").removeprefix(package + ".").replace(".", "/")
            for file in (stem + "__init__.py", stem[:-1] + ".py") if name.split(".", maxsplit=1)[0] == package else ():
                if file in sources:
                    return spec_from_loader(name, importer, origin=file, is_package=file.endswith("__init__.py"))
            return None

        def run(module: Any) -> None:
            exec(compile(sources[module.__spec__.origin], f"{package}/{module.__spec__.origin}", "exec"), vars(module))

        importer: Any = SimpleNamespace(find_spec=find, create_module=lambda _: None, exec_module=run)
        own = find_spec(package)
        folder = Path(own.origin).parent if own and own.origin and own.has_location else None
        files = [(folder / name, source) for name, source in sources.items()] if folder else []
        if not (files and all(file.is_file() and file.read_bytes() == source for file, source in files)):
            for name in [name for name in sys.modules if name.split(".")[0] == package]:
                del sys.modules[name]
            sys.meta_path.insert(0, importer)
        vars(import_module(package))["_sources"] = digest

    return install

"""A table format keeps deleted and uncommitted rows in its files, so those must never be read as plain files."""

from collections.abc import Iterable
from contextlib import suppress

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.storage.locations import Location

_BY_NAME = "--format table --input NAME"
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "schema/schema-0": "Paimon", "_orc_acid_version": "Hive ACID"}


def refuse_table_formats(places: Iterable[Location], seen: set[str]) -> None:
    """Looks at these files or folders, and at every folder above them, unless it was `seen` already."""
    for place in places:
        below = None
        start = place.at(f"file:{place.resolved()}") if place.local_path() else place  # a link may lead into a table
        for folder in map(start.at, [start.address, *start.parents()]):
            if folder.address in seen or (below and below.startswith(("_", ".")) and "=" not in below):
                break  # no table counts a hidden folder as its own
            seen.add(folder.address)
            if kind := _format_at(folder, below):
                how = f"--format table --input 'delta.`{folder.address}`'" if kind == "Delta" else _BY_NAME
                raise InvalidInputError(
                    f"{place.text} is {'part of ' * bool(below)}a{'n' * (kind == 'Iceberg')} {kind} table, whose files "
                    f"include deleted rows.\nRead it through the catalog: {how}."
                )
            below = folder.name


def _format_at(folder: Location, below: str | None) -> str | None:
    with suppress(InvalidInputError):  # a user may read a folder and not those above it
        for log, kind in _LOGS.items():
            if (folder / log).exists():
                return kind
        iceberg = folder / "metadata"
        if below in (None, "data") and iceberg.exists() and any(".metadata.json" in name for name in iceberg.names()):
            return "Iceberg"
    return None

"""The files that options name: the TOML config, and a user's assignment matrix."""

import difflib
import re
import sys
from typing import Any

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.job.early_files import before_spark
from srcluster_spark.job.input.text.encoding import decode_text
from srcluster_spark.rules import whole_number

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CONFIG_VERSION = 1


def read_config(path: str, keys: list[str]) -> dict[str, Any]:
    try:
        config = tomllib.loads(_read_text(path, "--config"))
    except tomllib.TOMLDecodeError as error:
        raise InvalidInputError(f"{path} is not valid TOML: {error}.") from None
    version = whole_number(1).check("format-version", config.pop("format-version", 1))
    if version > CONFIG_VERSION:
        raise InvalidInputError(f"{path} has format-version {version}, which needs a newer srcluster-spark.")
    for key in config:
        if key not in keys:
            close = difflib.get_close_matches(key.lower(), keys, n=1)
            hint = f'Did you mean "{close[0]}"?' if close else "The keys are the flags' names: see --help."
            raise InvalidInputError(f'{path} has the unknown key "{key}".\n{hint}')
    return config


def read_matrix(path: str) -> list[list[int]]:
    matrix = []
    for number, line in enumerate(_read_text(path, "--assignment").splitlines(), start=1):
        cells = [cell.strip('"') for cell in re.split(r"\s*[,;]\s*|\s+", line.strip().rstrip(",; \t"))]
        if not any(cells):
            continue
        for cell in cells:
            if not re.fullmatch(r"[01](\.0*(e\+00)?)?", cell):
                raise InvalidInputError(
                    f'line {number} of the assignment {path} holds "{cell:.20}". It takes only 0 and 1, and no header.'
                )
        matrix.append([int(cell[0]) for cell in cells])
    return matrix


def _read_text(path: str, flag: str) -> str:
    try:
        content = before_spark(path).read()
    except InvalidInputError as error:
        raise InvalidInputError(str(error).replace("cannot read", f"cannot read {flag}", 1)) from None
    return re.sub(r"\r\n?", "\n", decode_text(content))

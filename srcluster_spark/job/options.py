"""The job's options, from flags and a TOML file. All are checked here, before Spark starts."""

import argparse
import difflib
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.job.text.dialect import DELIMITERS
from srcluster_spark.job.text.encoding import decode_text
from srcluster_spark.rules import SWITCH, TEXT, Rule, one_of, whole_number
from srcluster_spark.settings import SETTINGS, Settings

CONFIG_VERSION = 1


@dataclass(frozen=True)
class Option:
    flag: str
    rule: Rule
    meaning: str
    default: Any = None
    param: str | None = None  # the Param that it sets

    @property
    def key(self) -> str:
        return self.flag.lstrip("-")


def _of_settings() -> list[Option]:
    options = {
        each.param: Option(each.flag, each.rule, each.meaning, each.default, each.param) for each in SETTINGS.values()
    }
    del options["featuresCol"]  # --columns takes a vector column too
    options["k"] = replace(options["k"], default=None, meaning="number of clusters (required)")
    columns = options["featuresCols"]
    options["featuresCols"] = replace(columns, meaning=f"{columns.meaning} (default: all but the weight column)")
    matrix = options["assignment"]
    options["assignment"] = replace(
        matrix,
        meaning=f"{matrix.meaning}, as a CSV file without a header",
        rule=replace(matrix.rule, from_text=lambda path: _read_matrix(Path(path))),
    )
    return list(options.values())


def _known_encoding(name: object) -> str | None:
    try:
        return name if isinstance(name, str) and "a".encode(name) else None
    except (LookupError, ValueError):
        return None


_ENCODING = Rule("the name of an encoding, such as UTF-8 or windows-1252", _known_encoding)
_DELIMITER = Rule(
    f"one character, or one of {', '.join(DELIMITERS)}",
    lambda value: value if isinstance(value, str) and (len(value) == 1 or value in DELIMITERS) else None,
    lambda text: "tab" if text == "\\t" else text,
)
OPTIONS = [
    Option("--input", TEXT, "a Parquet or CSV file, folder or glob (required)"),
    Option("--output", TEXT, "the folder to write (required)"),
    Option("--algorithm", one_of("kmedian", "kmeans"), "kmedian or kmeans", "kmedian"),
    *_of_settings(),
    Option("--format", one_of("parquet", "csv"), "parquet or csv (default: detected)"),
    Option("--delimiter", _DELIMITER, "text: comma, semicolon, tab, bar, space, or a character (default: detected)"),
    Option("--header", SWITCH, "text: whether a line names the columns (default: detected)"),
    Option("--title-lines", whole_number(0), "text: lines to pass over above the table (default: detected)"),
    Option("--decimal", one_of("point", "comma"), "text: point or comma, the decimal mark (default: detected)"),
    Option("--encoding", _ENCODING, "text: such as UTF-8 or windows-1250 (default: detected)"),
    Option("--overwrite", SWITCH, "replace an earlier result", default=False),
    Option("--estimate-cost", SWITCH, "take the cost from the summaries, and save a pass over the rows", default=False),
    Option("--master", TEXT, "Spark's master (default: spark-submit's, or else local[*])"),
    Option("--spark-log", one_of("off", "error", "warn", "info", "debug"), "show Spark's own log from this level"),
]
_BY_KEY = {option.key: option for option in OPTIONS}


@dataclass(frozen=True)
class FitOptions:
    values: dict[str, Any]  # by key, defaults included

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    @property
    def params(self) -> dict[str, Any]:
        return {option.param: self.values[option.key] for option in OPTIONS if option.param}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InvalidInputError(f"{message}.\nSee {self.prog} --help.")


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML file with these flags' names as keys; flags win")
    for option in OPTIONS:
        if option.rule is SWITCH:
            parser.add_argument(
                option.flag, dest=option.key, action=argparse.BooleanOptionalAction, help=option.meaning
            )
        else:
            meaning = option.meaning if option.default is None else f"{option.meaning} (default: {option.default})"
            parser.add_argument(option.flag, dest=option.key, metavar=option.key.split("-")[-1].upper(), help=meaning)


def fit_options(flags: argparse.Namespace) -> FitOptions:
    given = _read_config(Path(flags.config)) if flags.config else {}
    given |= {key: value for key, value in vars(flags).items() if key in _BY_KEY and value is not None}
    values = {option.key: option.default for option in OPTIONS}
    for key, value in given.items():
        option = _BY_KEY[key]
        values[key] = option.rule.check(option.flag, option.rule.from_text(value) if isinstance(value, str) else value)
    if missing := [_BY_KEY[key].flag for key in ("input", "output", "k") if values[key] is None]:
        raise InvalidInputError(
            f"missing {', '.join(missing)}. For example:\nsrcluster fit --input trips.parquet -k 20 --output out/"
        )
    options = FitOptions(values)
    settings = Settings.from_params(options.params)
    if values["algorithm"] != "kmeans":
        settings.require_euclidean()
    return options


def as_flags(message: str) -> str:
    """Respell a message's `minCoverage=0.8` as --min-coverage 0.8."""

    def respell(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name not in SETTINGS and not name.startswith("-"):
            return match[0]
        flag = SETTINGS[name].flag if name in SETTINGS else name
        return flag if value is None else flag + " " + value.strip('"')

    return re.sub(r"`([\w-]+)(?:=([^`]+))?`", respell, message)


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config = tomllib.loads(_read_text(path, "--config"))
    except tomllib.TOMLDecodeError as error:
        raise InvalidInputError(f"{path} is not valid TOML: {error}.") from None
    version = whole_number(1).check("format-version", config.pop("format-version", 1))
    if version > CONFIG_VERSION:
        raise InvalidInputError(f"{path} has format-version {version}, which needs a newer srcluster-spark.")
    for key in config:
        if key not in _BY_KEY:
            raise InvalidInputError(f'{path} has the unknown key "{key}".\n{_suggest(key, list(_BY_KEY))}')
    return config


def _suggest(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f'Did you mean "{close[0]}"?' if close else "The keys are the flags' names: see srcluster fit --help."


def _read_matrix(path: Path) -> list[list[int]]:
    matrix = []
    for number, line in enumerate(_read_text(path, "--assignment").splitlines(), start=1):
        cells = [cell.strip('"') for cell in re.split(r"\s*[,;]\s*|\s+", line.strip().rstrip(",; \t"))]
        if stray := [cell for cell in cells if not re.fullmatch(r"[01](\.0*(e\+00)?)?", cell)] if any(cells) else None:
            raise InvalidInputError(
                f'line {number} of the assignment {path} holds "{stray[0]:.20}". It takes only 0 and 1, and no header.'
            )
        if any(cells):
            matrix.append([int(cell[0]) for cell in cells])
    return matrix


def _read_text(path: Path, flag: str) -> str:
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise InvalidInputError(f"cannot read {flag} {path}: {error.strerror}.") from None

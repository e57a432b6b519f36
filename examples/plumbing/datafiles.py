"""Read the examples' data files as people save them, or say what is wrong and where.

A table may have any Unicode encoding or Windows-1252; commas, semicolons, tabs or bars between its
cells; a header in any letter case, below a title; blank rows; and decimal commas.
"""

import codecs
import csv
import io
import json
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch

SEPARATORS = ",;\t|"
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip or xlsx, xls, gzip
HEADER_SEARCH_LINES = 100  # No title above a table is longer.
HEADER_SEARCH_WIDTH = 100_000  # The csv module refuses a cell of over 131,072 characters.

POLLS_HELP = (
    "Stan's election88 JSON file, or a table with a row for each respondent and the columns "
    "y, black, female, age, edu, state, region and v_prev"
)
THEFTS_HELP = (
    "a table with the columns count, year, month, weekday and period (or case_count, ANO_BO, mes, dia, Period2)"
)


class DataError(ValueError):
    """A data file cannot be used. The message names the cause."""


class Column(NamedTuple):
    """The headers that a column may have, best first, and the values that it may hold."""

    headers: tuple[str, ...]
    kind: type = int
    low: float = 0
    high: float = 0


class Header(NamedTuple):
    line: int
    separator: str
    cells: list[str]


THEFTS = {
    "count": Column(("case_count", "count"), int, 0, 100_000),
    "year": Column(("ANO_BO", "year"), int, 0, 9999),
    "month": Column(("mes", "month"), int, 1, 12),
    "weekday": Column(("dia", "weekday"), int, 1, 7),
    "period": Column(("Period2", "period"), str),
}
RESPONDENTS = {
    "y": Column(("y",), int, 0, 1),
    "black": Column(("black",), int, 0, 1),
    "female": Column(("female",), int, 0, 1),
    "age": Column(("age",), int, 1, 4),
    "edu": Column(("edu",), int, 1, 4),
    "state": Column(("state",), int, 1, 10_000),
}
STATES = {"region": Column(("region",), int, 1, 5), "v_prev": Column(("v_prev",), float, 0, 1)}


def read_thefts(path):
    """A frame with the columns count, year, month, weekday and period, in the file's order."""
    return _table(_text(path), THEFTS, path).reset_index(drop=True)


def read_polls(path):
    """A frame of respondents and a frame of states, from Stan's JSON layout or from one table.

    A respondent's ``state`` is a position in the second frame, counted from 1.
    """
    text = _text(path)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return _polls_from_json(text, path)
    rows = _table(text, RESPONDENTS | STATES, path)
    by_state = rows.groupby("state")[list(STATES)]
    differs = (rows[list(STATES)] != by_state.transform("first")).any(axis=1)
    if differs.any():
        raise DataError(f"{path}, row {differs.idxmax()}: region or v_prev differs from this state's first row")
    people = rows[list(RESPONDENTS)].assign(state=by_state.ngroup() + 1)
    return people.reset_index(drop=True), by_state.first().reset_index(drop=True)


def reals(column):
    """A column as a tensor of torch's default dtype."""
    return torch.tensor(column.astype(float).tolist())


def indices(column):
    """A column that counts from 1, as a tensor that counts from 0."""
    return torch.tensor(column.tolist()) - 1


def _polls_from_json(text, path):
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise DataError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    if not isinstance(content, dict):
        raise DataError(f"{path}: expected a JSON object with a list for each variable")
    content = {_key(name): values for name, values in content.items()}

    def frame(columns):
        first = next(iter(columns))
        for name in columns:
            if not isinstance(content.get(name), list) or not content[name]:
                raise DataError(f"{path}: no list of values named {name!r}")
            if len(content[name]) != len(content[first]):
                raise DataError(f"{path}: {name!r} has {len(content[name])} values, {first!r} {len(content[first])}")
        table = {}
        for name, column in columns.items():
            entries = dict(enumerate(map(str, content[name]), start=1))
            table[name] = _values(pd.Series(entries, name=name), column, f"{path}, entry")
        return pd.DataFrame(table)

    states = frame(STATES)
    people = frame(RESPONDENTS | {"state": RESPONDENTS["state"]._replace(high=len(states))})
    return people.reset_index(drop=True), states.reset_index(drop=True)


def _text(path):
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}") from None
    if raw.startswith(ARCHIVE_SIGNATURES):
        raise DataError(f"{path}: this is a workbook or an archive; save or unpack it as CSV")
    encoding = _encoding(raw)
    try:
        text = re.sub(r"\r+\n?", "\n", raw.decode(encoding)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        row = raw[: error.start].count(b"\n") + 1
        raise DataError(f"{path}, row {row}: a byte is not valid {encoding}; save the file as UTF-8") from None
    if not text.strip():
        raise DataError(f"{path}: the file is empty")
    if "\0" in text:
        row = text[: text.index("\0")].count("\n") + 1
        raise DataError(f"{path}, row {row}: a NUL character; the file is damaged, or is not text")
    return re.sub(r"(?m)^```\w*$", "", text)  # the fence around a table pasted from Markdown


def _encoding(raw):
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw.count(0) > len(raw) / 4:  # In UTF-16, every other byte of Latin text is zero.
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    # With no valid multi-byte character the text is ASCII or in a code page. Taking the wrong
    # code page can change how a label is spelt, but never a number.
    return "cp1252" if raw.decode("utf-8", "ignore").isascii() else "utf-8-sig"


def _key(name):
    """A header without its letter case, accents, spacing or punctuation."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[\W_]+", "_", plain).strip("_").lower()


def _find_header(lines, columns, path):
    """The index, separator and cells of the line that names the most columns."""

    def absent(cells):
        keys = set(map(_key, cells))
        return [column for column in columns.values() if keys.isdisjoint(map(_key, column.headers))]

    candidates = []
    for index, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        for separator in SEPARATORS:
            reader = csv.reader([line[:HEADER_SEARCH_WIDTH]], delimiter=separator, skipinitialspace=True)
            candidates.append(Header(index, separator, next(reader, [])))
    index, separator, cells = min(candidates, key=lambda header: len(absent(header.cells)))
    if missing := absent(cells):
        names = ", ".join(" or ".join(map(repr, column.headers)) for column in missing)
        if len(missing) == len(columns):
            raise DataError(f"{path}: found no header row; it needs the columns {names}")
        raise DataError(f"{path}, row {index + 1}: the header has no column {names}")
    return Header(index, separator, cells)


def _table(text, columns, path):
    """The wanted columns, checked and indexed by their row in the file."""
    lines = text.split("\n")
    start, separator, header = _find_header(lines, columns, path)
    width = max(line.count(separator) for line in lines) + 1
    try:
        cells = pd.read_csv(
            io.StringIO("\n" * start + "\n".join(lines[start:])),
            sep=separator,
            names=range(width),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise DataError(f"{path}: a quotation mark is not closed ({str(error).strip()})") from None
    cells = cells.fillna("").map(str.strip).set_axis(cells.index + 1)
    is_blank = (cells == "").all(axis=1)
    is_header = (cells == cells.loc[start + 1]).all(axis=1)  # It is repeated where two files were joined.
    cells = cells[~is_blank & ~is_header]
    if cells.empty:
        raise DataError(f"{path}: there are no rows below the header")
    too_long = (cells.iloc[:, len(header) :] != "").any(axis=1)
    if too_long.any():
        raise DataError(f"{path}, row {too_long.idxmax()}: more cells than the header's {len(header)}")

    keys = [_key(cell) for cell in header]
    table = {}
    for name, column in columns.items():
        key = next(key for key in map(_key, column.headers) if key in keys)
        position = keys.index(key)
        if keys.count(key) > 1:
            raise DataError(f"{path}, row {start + 1}: two columns are named {header[position]!r}")
        table[name] = _values(cells[position].rename(header[position].strip()), column, f"{path}, row")
    return pd.DataFrame(table)


def _values(cells, column, where):
    """Convert a series of strings, or name the first one that does not belong in the column."""
    if column.kind is str:
        values = cells.map(lambda cell: unicodedata.normalize("NFC", " ".join(cell.split())).lower())
        good = ~values.isin(MISSING)
        wanted = "a label"
    else:
        values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        good = values.between(column.low, column.high)
        wanted = f"number from {column.low} to {column.high}"
        if column.kind is int:
            # 1.000 and 1,000 are a thousand in some countries and one in others.
            good &= (values % 1 == 0) & ~cells.str.fullmatch(r"[1-9]\d{0,2}[.,]000")
            wanted = f"whole {wanted}"
            if column.high >= 1000:
                wanted += ", without a thousands separator"
        wanted = f"a {wanted}"
    if not good.all():
        row = good.idxmin()
        raise DataError(f"{where} {row}: {cells.name} is {cells[row]!r}, but must be {wanted}")
    return values.astype(column.kind)

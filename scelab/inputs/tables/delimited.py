"""Rows of numbers, as people and spreadsheets save them. Nothing ambiguous is guessed."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scelab.errors import InputError
from scelab.inputs.text import read_text, workbook_text
from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint

SEPARATORS = (";", "\t", "|", ",", " ")
COMMENT_MARKS = ("#", "%", "!", "//", "```")
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|[A-Z]+[!?]|#{3,}[,;\t])")
NUMBER = re.compile(
    r"[-+]?(([0-9]+([.,][0-9]*)?|[.,][0-9]+)([edq][-+]?[0-9]+)?|[0-9]*\.[0-9]+[-+][0-9]{3}|nan|inf|infinity)",
    re.IGNORECASE,
)
BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[-+][0-9]{3}$)")
"""Fortran drops the E from 0.33004-101."""
RUN_TOGETHER = re.compile(r"(?<=[0-9])(?=-[0-9]*\.[0-9])")
"""Fortran's fixed widths leave no space before a minus sign."""
COMMON_FACTOR = re.compile(r"\s*1\.0+e[-+]\d+\s*\*\s*")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


@dataclass(frozen=True)
class Sheet:
    """The fields of each data row with its line number, and the lines above the data as (is a
    comment, fields).
    """

    path: Path
    separator: str
    preamble: list[tuple[bool, list[str]]]
    rows: list[list[str]]
    lines: list[int]
    remarks: list[str]
    """All the text that is not data."""

    @property
    def width(self) -> int:
        return Counter(map(len, self.rows)).most_common(1)[0][0]

    def numbers(self, columns: list[int], width: int, infinite: bool = False) -> Array:
        """The given columns as numbers, finite but for an allowed +inf.

        Rows may have `width` fields at most.
        """
        fields = []
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) > width or len(row) <= max(columns):
                fix = "Fill in the empty cells, or remove the row."
                if len(row) > width:
                    fix = (
                        "Remove the extra ones. With decimal commas, separate the columns by"
                        " semicolons."
                    )
                raise InputError(
                    f"{self.path}, line {line} has {len(row)} values where {width} are expected."
                    f" {fix}"
                )
            for column in columns:
                if not NUMBER.fullmatch(row[column]):
                    raise InputError(
                        f"{self.path}, line {line}: {row[column]!r:.40} is not a number. Write"
                        " plain numbers, without units or thousands separators, and start comments"
                        " with #."
                    )
                fields.append(row[column])
        self._require_one_decimal_mark(fields, len(columns))
        table = str.maketrans(",dDqQ", ".eeee")
        values = np.array(
            [float(BARE_EXPONENT.sub("e", field.translate(table))) for field in fields]
        )
        if not (usable := np.isfinite(values) | (infinite & (values > 0))).all():
            bad = int(np.argmin(usable))
            line = self.lines[bad // len(columns)]
            raise InputError(
                f"{self.path}, line {line}: {fields[bad]} is not finite. Replace it or remove the"
                " row."
            )
        return values.reshape(-1, len(columns))

    def _require_one_decimal_mark(self, fields: list[str], per_row: int) -> None:
        commas = [place for place, field in enumerate(fields) if "," in field]
        if not commas:
            return
        unclear = self.separator != ";" and all(
            MAYBE_THOUSANDS.fullmatch(fields[place]) for place in commas
        )
        if unclear or any("." in field for field in fields):
            raise InputError(
                f"{self.path}, line {self.lines[commas[0] // per_row]}: the comma in"
                f" {fields[commas[0]]} could mark decimals or thousands. Use one decimal mark"
                " throughout, and no thousands separators."
            )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets stays with the name before it.
        fields = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', RUN_TOGETHER.sub(" ", line))
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _count_numbers(fields: list[str]) -> int:
    return sum(NUMBER.fullmatch(field) is not None for field in fields)


def read_sheet(path: Path) -> Sheet:
    text = workbook_text(path) if path.suffix.lower() == ".xlsx" else read_text(path)
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')
    ]
    for number, line in lines[:20]:
        if COMMON_FACTOR.fullmatch(line):
            raise InputError(
                f"{path}, line {number} is a factor from MATLAB's display. Save with writematrix"
                " instead."
            )
    uncommented = [line.partition(" #")[0] for _, line in lines if not _is_comment(line)]
    sample = uncommented[-40:]

    def fitness(separator: str) -> tuple[bool, float]:
        rows = [
            row
            for line in sample
            if _count_numbers(row := [f for f in _split(line, separator) if f]) >= 2
        ]
        return 2 * len(rows) >= len(sample) - 5 and bool(rows), sum(
            map(_count_numbers, rows)
        ) / max(sum(map(len, rows)), 1)

    separator = max(SEPARATORS, key=fitness)
    # "1, 2" also splits at its space, into "1," and "2".
    if separator == " " and fitness(",")[0] and any(", " in line for line in sample[-1:]):
        separator = ","
    sheet = Sheet(path, separator, [], [], [], [])
    for place, (number, line) in enumerate(lines):
        checkpoint()
        comment = _is_comment(line)
        fields = _split(
            line.strip().lstrip('"#%!/') if comment else line.partition(" #")[0], separator
        )
        filled = [field for field in fields if field]
        if (
            not comment
            and len(filled) > 1
            and not _count_numbers(filled)
            and _only_titles(sheet.rows)
        ):
            sheet.rows.clear()
            sheet.lines.clear()
        below_header = any(
            not remark and len(above) == len(fields) for remark, above in sheet.preamble[-1:]
        )
        is_data = len(filled) > 1 and _count_numbers(filled) >= (
            1 if below_header else len(filled) / 2
        )
        # A lone number is a row with an empty cell, unless it counts the rows or stands above every
        # heading.
        lone = len(filled) == _count_numbers(filled) == 1 and filled[0] != str(
            len(lines) - place - 1
        )
        headed = any(not remark and len(above) > 1 for remark, above in sheet.preamble[-1:])
        is_data |= lone and (headed or (separator != " " and separator in line))
        if not comment and filled and (sheet.rows or is_data):
            sheet.rows.append(fields)
            sheet.lines.append(number)
        elif not sheet.rows and filled:
            sheet.preamble.append((comment, fields))
        if comment or not sheet.rows or " #" in line or not _count_numbers(filled):
            sheet.remarks.append(line)
    if not sheet.rows:
        raise InputError(
            f"{path} has no rows of two or more numbers. Give a row for each site: coordinates,"
            " then value."
        )
    return sheet


def _only_titles(rows: list[list[str]]) -> bool:
    """Whether rows that looked like data are a few lines with words in them, such as `Run 3, 2026`,
    above a header.
    """
    return len(rows) <= 8 and all(_count_numbers(row) < min(2, len(row)) for row in rows)


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(COMMENT_MARKS) and not (
        SPREADSHEET_ERROR.match(start) and re.search(r"[0-9]\W*$", start)
    )

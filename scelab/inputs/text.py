"""Reading bytes and text, however they were saved."""

import codecs
import gzip
import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from scelab.errors import InputError
from scelab.model.arrays import Array

MOST_BYTES = 512 * 2**20
"""An input may hold this many bytes after decompression."""
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""These byte order marks give a text's encoding.

The longer ones come first, since they begin as the shorter do.
"""
PLAIN = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}
"""This table drops invisible characters, and makes odd spaces, minus signs and wide
letters plain.
"""
PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}


def _too_large(path: Path, limit: int) -> InputError:
    """Return the refusal of a file that holds more than `limit` bytes."""
    return InputError(
        f"{path} holds more than {limit // 2**20} MB once unpacked, which is the limit. Use a"
        " smaller file."
    )


def read_bytes(path: Path, limit: int = MOST_BYTES, whole: bool = True) -> bytes:
    """Return a file's content, unpacked if it is gzipped.

    A file longer than the `limit` is refused if it must be `whole`, and is otherwise cut off.
    """
    try:
        with path.open("rb") as stream:
            packed = stream.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=stream) if packed else stream).read(limit + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(
            f"{path} is a damaged or truncated gzip file. Copy or write it again."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if whole and len(data) > limit:
        raise _too_large(path, limit)
    return data[:limit]


def read_text(path: Path, limit: int = MOST_BYTES, whole: bool = True) -> str:
    """Return a file's text, with plain newlines, spaces and minus signs.

    Whatever scelab reads is ASCII apart from comments and units, so guessing the code page cannot
    change a number.
    """
    data = read_bytes(path, limit, whole)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is a workbook or an archive, not text. Save it as CSV, or name it .xlsx."
        )
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() and "\x1a" not in text else text.translate(PLAIN)


def with_plain_numbers(text: str) -> str:
    """Return the text with Fortran's numbers spelled as Python reads them.

    Fortran writes 1.0D-03, drops the E from 0.33004-101, and lets negative fields run together.
    Mathematica's 2.5*^-6, which the QM9 data set has, is respelled too.
    """
    text = text.replace("*^", "E")
    text = re.sub(r"[dD](?<=[0-9.][dD])(?=[-+][0-9])", "E", text)
    text = re.sub(r"[-+](?<=\.[0-9][-+]|[0-9]{2}[-+])(?=[0-9]{3}(?![0-9.]))", r"E\g<0>", text)
    return re.sub(r"-(?<=[0-9]-)(?=[0-9]*\.)", " -", text)


def _sheet_text(sheet: Any) -> str:
    """Return the cells of one of openpyxl's sheets as tab-separated text."""
    lines = []
    for row in sheet.values:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        lines.append("\t".join(cells))
    return "\n".join(lines)


def workbook_text(path: Path) -> str:
    """Return as tab-separated text the one sheet of an .xlsx file that has anything in it."""
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(data).infolist()) > MOST_BYTES:
            raise _too_large(path, MOST_BYTES)
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(data, read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_text(sheet) for sheet in workbook.worksheets}
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable workbook ({error!s:.100}). Save it again, or as CSV."
        ) from None
    filled = {title: text for title, text in sheets.items() if text.strip()}
    if len(filled) > 1:
        raise InputError(
            f"{path} has data on the sheets {', '.join(filled):.200}. Keep one, or save it as CSV."
        )
    return "".join(filled.values()).translate(PLAIN)


def read_arrays(path: Path, limit: int = MOST_BYTES) -> dict[str, Array]:
    """Return the arrays of an .npz file by name, or the one array of an .npy file.

    Pickled objects are never loaded.
    """
    data = io.BytesIO(read_bytes(path, limit))
    try:
        if not zipfile.is_zipfile(data):
            data.seek(0)
            return {"array": np.lib.format.read_array(data, allow_pickle=False)}
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) <= limit:
                return {
                    name.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(name), allow_pickle=False
                    )
                    for name in archive.namelist()
                }
    except (
        ValueError,
        EOFError,
        OSError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} does not hold plain NumPy arrays ({error}). Write it with numpy.savez."
        ) from None
    raise _too_large(path, limit)

"""Writing a report's four files, without replacing any that scelab did not write."""

import hashlib
import os
import re
from pathlib import Path

from scelab.errors import InputError
from scelab.runs.folders import write_files

FIRST_LINES = {
    "csv": (
        "run,electrons,sites,status,lower_bound,upper_bound,"
        "relative_gap,relaxation_bound,lower_method,"
    ),
    "md": (
        "| run | electrons | sites | status | lower bound | upper bound | relative gap | relaxation"
        " bound |"
    ),
    "tex": "\\begin{tabular}{lrrrrrrrrrr",
    "html": (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, '
        'initial-scale=1">\n<title>scelab report</title>'
    ),
}
"""The first release's files begin like this. It recorded no digests."""
LAST_LINES = {
    "csv": "\n",
    "md": "|\n",
    "tex": "\\hline\n\\end{tabular}\n",
    "html": "</body></html>\n",
}
"""The first release's files end like this."""
SEAL = re.compile(rb"<!-- written by scelab: ([0-9a-f ]+) -->\n\Z")
"""This pattern is the page's last line, which lists the digests of all four files."""


def content_digest(content: bytes) -> str:
    """Return the SHA-256 digest of a file's content."""
    return hashlib.sha256(content).hexdigest()


def _is_ours(path: Path, page: bytes) -> bool:
    """Say whether scelab wrote this file of a report, going by the existing `page`.

    The page's last line lists the digests of all four files, and its own is taken without that
    line.
    """
    if path.is_symlink() or not path.is_file():
        return False
    content = path.read_bytes()
    suffix = path.suffix[1:]
    if seal := SEAL.search(page):
        return content_digest(SEAL.sub(b"", content)) in seal[1].decode().split()
    text = content.decode(errors="replace").replace("\r\n", "\n")
    return (
        page.startswith(b"<!doctype")
        and text.startswith(FIRST_LINES[suffix])
        and text.endswith(LAST_LINES[suffix])
    )


def write_report(out: Path, forms: dict[str, str]) -> None:
    """Write the report's `forms`, by their suffixes, to a folder.

    Nothing is written if any of them would replace a file that is not scelab's.
    """
    contents = {out / f"report.{suffix}": text.encode() for suffix, text in forms.items()}
    try:
        page = (out / "report.html").read_bytes() if (out / "report.html").is_file() else b""
        for path, content in contents.items():
            if os.path.lexists(path) and not (
                _is_ours(path, page) or (path.is_file() and path.read_bytes() == content)
            ):
                raise InputError(
                    f"{path} was changed, or was not written by scelab, so it will not be replaced."
                    " Move it, or choose another folder with --out."
                )
        digests = " ".join(map(content_digest, contents.values()))
        contents[out / "report.html"] += f"<!-- written by scelab: {digests} -->\n".encode()
        write_files(contents)
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another folder with --out."
        ) from None

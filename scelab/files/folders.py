"""Replacing a run's folder in one step, so that a killed process leaves either the old run or the new one."""

import contextlib
import ctypes
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from scelab.errors import InputError

OWN_FILES = frozenset(
    ["result.json", "arrays.npz", "config.yaml", "potential.csv", "potential.cube", "potential_input.csv"]
    + [f"{name}.png" for name in ("density", "pair_density", "potential", "convergence", "configurations")]
)


def require_writable(folder: Path) -> None:
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Choose another folder with --out.")
        if folder.exists() and any(folder.iterdir()) and not (folder / "result.json").exists():
            raise InputError(f"{folder} holds other files and is not a run. Choose an empty folder with --out.")
        if Path.cwd().is_relative_to(folder.resolve()):
            raise InputError(f"{folder} would be replaced while you are in it. Work from its parent, or use --out.")
        first_new = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.parent.exists())
        trial = _beside(first_new, "partial")
        trial.mkdir()
        trial.rmdir()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None


def _beside(folder: Path, kind: str) -> Path:
    return folder.with_name(f".{folder.name[:100]}.{kind}-{secrets.token_hex(4)}")


@contextlib.contextmanager
def replacing(folder: Path, keep_own: bool = False) -> Iterator[Path]:
    """Yields an empty folder that then takes `folder`'s place. Files that the user put in the old one move along."""
    folder = folder.resolve()
    staging = _beside(folder, "partial")
    staging.mkdir(parents=True)
    try:
        yield staging
        for entry in folder.iterdir() if folder.exists() else ():
            if (keep_own or entry.name not in OWN_FILES) and not (staging / entry.name).exists():
                if entry.is_dir() and not entry.is_symlink():
                    shutil.copytree(entry, staging / entry.name, symlinks=True)
                else:
                    shutil.copy2(entry, staging / entry.name, follow_symlinks=False)
        for name in OWN_FILES:
            with contextlib.suppress(OSError), (staging / name).open("rb") as file:
                os.fsync(file.fileno())
        if not folder.exists():
            staging.rename(folder)
        elif not _exchange(staging, folder):
            # Without an atomic exchange, a kill between these renames leaves the old run whole, under a hidden name.
            previous = folder.rename(_beside(folder, "previous"))
            staging.rename(folder)
            shutil.rmtree(previous)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders atomically, where the system can: Linux's renameat2 or macOS's renamex_np."""
    if os.name != "posix":
        return False
    system, here, swap = ctypes.CDLL(None), -100, 2
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(here, bytes(one), here, bytes(other), swap) == 0)
    return hasattr(system, "renamex_np") and system.renamex_np(bytes(one), bytes(other), swap) == 0

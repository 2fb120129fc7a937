"""A lock that keeps two runs from sharing a folder. The system releases it if its process dies."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from scelab.errors import InputError


class _Held(threading.local):
    """The locks that this thread holds, which it may take again."""

    def __init__(self) -> None:
        """Start a thread with no locks."""
        self.paths: set[Path] = set()


_held = _Held()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep `folder` for this run, or refuse it if another has it.

    The lock is a hidden file beside the folder, since saving replaces the folder itself.
    """
    target = folder.resolve()
    path = target.with_name(f".{target.name[:100]}.lock")
    if path in _held.paths:
        yield
        return
    new_parents = [parent for parent in path.parents if not parent.exists()]
    try:
        descriptor = _acquire(path)
    except BlockingIOError:
        raise InputError(
            f"Another run is using {folder}. Wait for it to end, or choose another folder with"
            " --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    _held.paths.add(path)
    try:
        yield
    finally:
        _held.paths.discard(path)
        _release(path, descriptor)
        with contextlib.suppress(OSError):
            for parent in new_parents:  # They are empty if nothing was saved.
                parent.rmdir()


def _acquire(path: Path) -> int:
    """Return the descriptor of the locked file, or raise BlockingIOError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":  # A file that is open cannot be deleted there.
        try:
            path.unlink(missing_ok=True)
            return os.open(path, os.O_CREAT | os.O_EXCL)
        except (PermissionError, FileExistsError):
            raise BlockingIOError from None
    import fcntl

    while True:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:  # Some network file systems have no locks.
            return descriptor
        # The last holder may have removed the file between its opening and its locking.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _release(path: Path, descriptor: int) -> None:
    """Give up the lock with this descriptor, and remove its file."""
    if sys.platform == "win32":
        os.close(descriptor)
    with contextlib.suppress(OSError):
        if not path.stat().st_size:  # A file with anything in it is someone else's.
            path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)

"""Files that are either complete or absent."""

import os
import secrets
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def draft_of(path: Path, mark: str | None = None) -> Path:
    """Return a new name beside `path`. It tells which file it is for, however long that name is."""
    owner = zlib.crc32(os.fsencode(path.name))
    return path.with_name(f".negcurv-{owner:08x}-{mark or secrets.token_hex(6)}.tmp")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place and the permissions of `path`, once whole and on disk."""
    path = Path(os.path.realpath(path))  # write through a link, do not replace it
    draft, old = draft_of(path), path.stat() if path.exists() else None
    mode = 0o600 if old else 0o666  # Nobody may open the draft who could not open the old file.
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    # Only root may give a file away, and some file systems have no owners or modes.
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def remove_drafts(path: Path) -> None:
    """Delete what processes left when they were killed while writing `path`."""
    path = Path(os.path.realpath(path))
    for draft in path.parent.glob(draft_of(path, "*").name):
        draft.unlink(missing_ok=True)

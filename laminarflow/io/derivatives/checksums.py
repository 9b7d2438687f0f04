"""SHA-256 checksums of files, remembered for as long as a file stays untouched."""

import contextlib
import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

from laminarflow.io.files import write_text
from laminarflow.typing import PathLike

STORE_VARIABLE = "LAMINARFLOW_CHECKSUMS"
"""Names a folder through which a run's processes share the checksums of large files."""

_LARGE_BYTES = 2**24
# A file system with coarse time stamps could hide a second write within one tick.
_SETTLED_SECONDS = 2.0
_remembered: dict[str, str] = {}


def checksum(path: PathLike) -> str:
    """The SHA-256 of a file's bytes, or of a folder's visible names and files."""
    path = Path(path)
    if path.is_dir():
        children = (c for c in sorted(path.iterdir()) if c.exists() and c.name[0] != ".")
        return digest({child.name: checksum(child) for child in children})
    key, stored = _places(path)
    if key in _remembered:
        return _remembered[key]
    if stored and stored.is_file() and (value := stored.read_text()):
        return value
    settled = time.time() - path.stat().st_ctime > _SETTLED_SECONDS
    value = _read_checksum(path)
    if settled:
        _remember(value, key, stored)
    return value


def share_checksum(path: PathLike, known: str | None = None) -> None:
    """Store the checksum of a large file that the caller has just finished, or given a new name.

    The scheduler would otherwise read the file again, and start no step meanwhile.
    """
    key, stored = _places(Path(path))
    if stored:
        _remember(known or _read_checksum(Path(path)), key, stored)


def _places(path: Path) -> tuple[str, Path | None]:
    """The key of the file in its present state, and where other processes look for a large one."""
    status = path.stat()
    key = digest([str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    store = os.environ.get(STORE_VARIABLE) if status.st_size > _LARGE_BYTES else None
    return key, Path(store, key) if store else None


def _read_checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _remember(value: str, key: str, stored: Path | None) -> None:
    _remembered[key] = value
    if stored:
        with contextlib.suppress(OSError):  # the store only saves time
            write_text(stored, value)


def digest(content: Any) -> str:
    """The SHA-256 of plain content. The order of a dictionary counts, as it may for a result."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()

"""Plain files: existence checks, text in any usual encoding, JSON, and atomic writes."""

import codecs
import gzip
import json
import math
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from laminarflow.errors import InputError, warn
from laminarflow.io.limits import MAX_JSON_BYTES, MAX_TABLE_BYTES
from laminarflow.typing import PathLike

PARTIAL_PREFIX = ".partial-"
GZIP_MAGIC = b"\x1f\x8b"


def require_file(path: PathLike) -> Path:
    """Return `path` if it is a readable file with content."""
    path = Path(path)
    if path.is_symlink() and not path.exists():
        raise InputError(
            path,
            "is a link to a file that is not there",
            "If the dataset is annexed, fetch the file with `datalad get` or `git annex get`",
        )
    if not path.exists():
        raise InputError(path, "does not exist", "Check the path")
    if not path.is_file():
        raise InputError(path, "is not a regular file", "Give the path of a file")
    if not os.access(path, os.R_OK):
        raise InputError(path, "cannot be read", "Check its permissions")
    if path.stat().st_size == 0:
        raise InputError(path, "is empty", "Copy or download it again")
    return path


def is_gzipped(path: PathLike) -> bool:
    with open(path, "rb") as stream:
        return stream.read(2) == GZIP_MAGIC


def read_text(path: PathLike, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252 text, gzipped or not, with ``\\n`` line ends."""
    path = require_file(path)
    zipped = is_gzipped(path)
    too_large = InputError(
        path,
        f"is larger than the limit of {max_bytes // 2**20} MB for this kind of file",
        "Check that it is the file you meant, or split it",
    )
    if not zipped and path.stat().st_size > max_bytes:
        raise too_large
    raw = bytearray()
    try:
        with gzip.open(path) if zipped else path.open("rb") as stream:
            while chunk := stream.read(2**22):
                raw += chunk
                if len(raw) > max_bytes:
                    raise too_large
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(path, "is truncated or damaged", "Copy or download it again") from error
    return _decode(raw, path).replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytearray, path: Path) -> str:
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                warn(f"{path}: it is not UTF-8, so its accented letters are read as Windows-1252.")
            return text.lstrip("\ufeff")
    raise InputError(path, "is not a text file", "Save it as plain UTF-8 text")


def _likely_encodings(raw: bytearray) -> list[str]:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    head = raw[:200]
    if head.count(0) > len(head) // 3:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def read_json(path: PathLike) -> Any:
    """Parse a JSON file."""
    try:
        return json.loads(read_text(path, MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(
            path, f"is not valid JSON (line {error.lineno}: {error.msg})", "Correct that line"
        ) from error
    except RecursionError as error:
        raise InputError(path, "is nested too deeply", "Check that it is the right file") from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name with the same ending, which replaces `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(path, "is a folder", "Give the name of the file to write")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> Path:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")
    return Path(path)


def write_json(path: PathLike, content: Any) -> Path:
    """Write strict JSON: NumPy values and paths become plain ones, and NaN becomes null."""
    return write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def copy_file(source: PathLike, path: PathLike) -> Path:
    with atomic_path(path) as partial:
        shutil.copyfile(source, partial)
    return Path(path)


def link_file(source: PathLike, path: PathLike) -> Path:
    """Give a file a second name, or a copy where the file system cannot."""
    with atomic_path(path) as partial:
        try:
            os.link(source, partial)
        except OSError:
            shutil.copyfile(source, partial)
    return Path(path)


def file_stamp(path: PathLike) -> list[int]:
    """What any writing to a file changes, and a new name for it does not; empty if it is gone."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return []
    return [status.st_size, status.st_mtime_ns]


def plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    if hasattr(value, "model_dump"):
        return plain(value.model_dump(mode="json"))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value

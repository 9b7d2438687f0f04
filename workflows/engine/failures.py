"""Nodes that failed or whose files were spoiled, as their folders show under every plugin."""

import shutil
from contextlib import suppress
from pathlib import Path

from nipype import Node

from laminarflow.interfaces.base import FAILURE_FILE, RECORD_FILE
from laminarflow.io.derivatives.records import Record
from laminarflow.io.files import file_stamp


def leave_failure(node: Node, reason: str = "", traceback: str = "") -> str:
    """Note a failure that the node's step could not note itself, and return the note's path."""
    folder = Path(node.output_dir())
    path = folder / FAILURE_FILE
    last_line = traceback.strip().rpartition("\n")[2].strip()
    with suppress(OSError):
        if not any(note.stat().st_size for note in folder.rglob(FAILURE_FILE)):
            folder.mkdir(parents=True, exist_ok=True)
            reason = reason or f"{node.name} failed ({last_line}). Details are in {path}."
            path.write_text(f"{reason}\n\f\n{traceback}", "utf-8")
    return str(path)


def read_failures(folder: Path) -> list[str]:
    """The distinct reasons left by the nodes under `folder`."""
    notes = (path.read_text("utf-8") for path in sorted(folder.rglob(FAILURE_FILE)))
    return list(dict.fromkeys(note.partition("\n\f\n")[0] for note in notes if note))


def clear_failures(folder: Path) -> None:
    for path in folder.rglob(FAILURE_FILE):
        path.unlink()


def discard_altered(folder: Path) -> None:
    """Make the steps under `folder` run again whose derivatives changed after they ended.

    A published series is the step's own file under a second name, so an edit reaches both.
    """
    for path in list(folder.rglob(RECORD_FILE)):
        if any(file_stamp(file) != stamp for file, stamp in Record.load(path).stamps.items()):
            shutil.rmtree(path.parent)
            if path.parents[1].name == "mapflow":
                for mark_of_completion in path.parents[2].glob("_0x*.json"):
                    mark_of_completion.unlink()

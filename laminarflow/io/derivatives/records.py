"""The record that every step leaves: what it read, wrote, wants published and has to say."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from laminarflow.io.files import read_json, write_json
from laminarflow.typing import PathLike


@dataclass
class Derivative:
    """A file to publish. `role` is how the group level asks for it."""

    path: str
    entities: dict[str, str]
    suffix: str
    datatype: str
    role: str | None
    metadata: dict[str, Any]


@dataclass
class Exhibit:
    """One item of a report: any of a text, a PNG figure and a table (header row first)."""

    title: str
    text: str
    figure: str | None
    table: list[list[str]] | None
    is_quality: bool
    leads: bool = False


@dataclass
class Record:
    """One run of one step. `sources` and `outputs` are paths; `warnings` maps text to severity."""

    step: str
    entities: dict[str, str]
    parameters: dict[str, Any] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    derivatives: list[Derivative] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)
    warnings: dict[str, bool] = field(default_factory=dict)
    started: str = ""
    seconds: float = 0.0
    peak_gb: float | None = None
    stamps: dict[str, list[int]] = field(default_factory=dict)
    """Each derivative's `file_stamp` when the step ended."""

    def save(self, path: PathLike) -> Path:
        return write_json(path, asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> "Record":
        record = cls(**read_json(path))
        record.derivatives = [Derivative(**item) for item in record.derivatives]  # type: ignore[arg-type]
        record.exhibits = [Exhibit(**item) for item in record.exhibits]  # type: ignore[arg-type]
        return record

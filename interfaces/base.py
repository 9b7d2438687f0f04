"""`Step`, the base of every interface: caching by content, a record of each run, plain failures."""

import os
import re
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    Undefined,
    isdefined,
    traits,
)
from threadpoolctl import threadpool_limits

from laminarflow.errors import LaminarflowError, collect_warnings, warn
from laminarflow.interfaces.hashing import describe_inputs, input_files, with_checksum
from laminarflow.io.bids.names import entity_label
from laminarflow.io.derivatives.checksums import digest, share_checksum
from laminarflow.io.derivatives.records import Derivative, Exhibit, Record
from laminarflow.io.files import file_stamp, plain
from laminarflow.io.spool import scratch_in
from laminarflow.machine import peak_memory_gb, reset_peak_memory
from laminarflow.report.tables import table_cells
from laminarflow.typing import PathLike
from laminarflow.versions import code_digest

RECORD_FILE = "step-record.json"
FAILURE_FILE = "step-failure.txt"


class StepInputs(BaseInterfaceInputSpec):
    """Inputs of every step. The cache key covers file contents, settings and the step's code."""

    entities = traits.Dict(usedefault=True, desc="BIDS entities that name the step's derivatives")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads the step may use")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        described = [*describe_inputs(self, with_checksum).items()]
        described.append(("code", code_digest(type(self).__module__)))
        return described, digest(described)[:32]


class StepOutputs(TraitedSpec):
    record = File(exists=True, desc="what the step read, wrote and reports, as JSON")


class Step(SimpleInterface):
    """An interface that declares its files, calls one function and saves the result.

    A subclass sets `input_spec` and `output_spec` and implements `compute`, which runs in the
    step's own folder. Warnings from `laminarflow.errors.warn` reach the user and the report.
    """

    input_spec: Any = StepInputs
    output_spec: Any = StepOutputs
    threaded = False
    """Whether the step gains from more than one thread."""
    trivial = False
    """Whether the step is too small to be worth a cluster job or a worker of its own."""
    repeats_warnings = True
    """Whether warnings are raised as well as recorded; the engine reads them from the records."""

    def compute(self) -> dict[str, Any]:
        """Do the work, and return the outputs by name; None leaves an output unset."""
        raise NotImplementedError

    def given(self, name: str) -> Any:
        """An optional input, or None if it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def path(self, name: str) -> Path:
        """Where to write an output."""
        return self._folder / name

    def named_after(self, source: PathLike, label: str, extension: str = ".nii.gz") -> Path:
        """Where to write what is made of `source`: ``bold.nii`` gives ``bold_<label>.nii.gz``."""
        stem = re.sub(r"(\.(surf|func|shape|label))?\.\w+(\.gz)?$", "", Path(source).name)
        return self.path(f"{stem}_{label}{extension}")

    def publish(
        self,
        path: PathLike,
        suffix: str,
        role: str | None = None,
        datatype: str = "func",
        metadata: dict[str, Any] | None = None,
        **entities: Any,
    ) -> Path:
        """Mark a file as a derivative, named by the step's entities, `entities` and `suffix`.

        `metadata` joins the sources and parameters in its sidecar. The group level finds a
        participant's files by `role`.
        """
        named = {**self.inputs.entities, **entities}
        labels = {key: entity_label(key, x) for key, x in named.items() if x is not None}
        absolute = self._folder / path
        self._record.derivatives.append(
            Derivative(str(absolute), labels, suffix, datatype, role, plain(metadata or {}))
        )
        return absolute

    def show(
        self,
        title: str,
        figure: Any = None,
        table: Any = None,
        text: str = "",
        quality: bool = False,
        leads: bool = False,
    ) -> None:
        """Add to the report a matplotlib figure or PNG file, a data frame, or just text.

        With `quality`, it goes among the checks of the data rather than among the results. With
        `leads`, it comes before those of earlier steps.
        """
        if hasattr(figure, "savefig"):
            from laminarflow.report.style import save_figure

            name = f"exhibit-{len(self._record.exhibits)}.png"
            figure = save_figure(figure, self.path(name), for_print=not quality)
        picture = None if figure is None else str(self._folder / figure)
        cells = None if table is None else table_cells(table)
        self._record.exhibits.append(Exhibit(title, text, picture, cells, quality, leads))

    def describe(self, text: str, *references: str) -> None:
        """Add sentences to the methods paragraph, with the works that they cite."""
        self._record.methods.append(text)
        self._record.references.extend(references)

    def _run_interface(self, runtime: Any) -> Any:
        self._folder = Path(runtime.cwd)
        self._record = record = Record(type(self).__name__, dict(self.inputs.entities))
        record.started = datetime.now(UTC).isoformat(timespec="seconds")
        start = time.perf_counter()
        reset_peak_memory()
        with self._explaining_failure():
            with (
                collect_warnings() as record.warnings,
                _thread_limit(self.inputs.num_threads),
                scratch_in(self._folder),
            ):
                outputs = self.compute()
            self._results.update({name: _as_output(value) for name, value in outputs.items()})
            record.seconds, record.peak_gb = time.perf_counter() - start, peak_memory_gb()
            record.sources = input_files(self.inputs)
            record.parameters = _parameters(self.inputs)
            record.outputs = sorted(str(p) for p in self._folder.iterdir() if _is_product(p))
            for path in filter(os.path.isfile, record.outputs):
                share_checksum(path)
            record.stamps = {item.path: file_stamp(item.path) for item in record.derivatives}
            self._results["record"] = str(record.save(self.path(RECORD_FILE)))
        for message, severe in record.warnings.items() if self.repeats_warnings else ():
            warn(message, severe)
        return runtime

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        """Leave the reason in the step's folder, which works alike under every plugin."""
        try:
            yield
        except Exception as error:
            reason = _reason(error, type(self).__name__, self.path(FAILURE_FILE))
            with suppress(OSError):
                self.path(FAILURE_FILE).write_text(
                    f"{reason}\n\f\n{traceback.format_exc()}", "utf-8"
                )
            raise


def _reason(error: Exception, step: str, details: Path) -> str:
    if isinstance(error, LaminarflowError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        place = error.filename or details.parent
        return f"{place}: {error.strerror}. Check the free disk space and permissions."
    if isinstance(error, MemoryError):
        return f"{step} ran out of memory. Give the job more, or lower --nprocs."
    return (
        f"{step} failed unexpectedly ({type(error).__name__}: {error}). "
        f"Please report this, with {details}."
    )


def _parameters(inputs: Any) -> dict[str, Any]:
    """The inputs that are settings, not files."""

    def is_file(value: Any) -> bool:
        return value is ... or (
            isinstance(value, list) and bool(value) and all(map(is_file, value))
        )

    files = describe_inputs(inputs, lambda _: ...)
    named = describe_inputs(inputs, os.path.basename)
    return {k: v for k, v in named.items() if k != "entities" and not is_file(files[k])}


def _is_product(path: Path) -> bool:
    return not path.name.startswith(("_", ".")) and path.suffix != ".pklz"


def _as_output(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_output(item) for item in value]
    if value is None:
        return Undefined
    return os.path.abspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def _thread_limit(threads: int) -> Iterator[None]:
    numba = sys.modules.get("numba")
    if numba:
        before = numba.get_num_threads()
        numba.set_num_threads(max(1, min(threads, numba.config.NUMBA_NUM_THREADS)))
    try:
        with threadpool_limits(threads):
            yield
    finally:
        if numba:
            numba.set_num_threads(before)

"""Entry point: chooses the command, and turns failures into messages."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from laminarflow import __version__
from laminarflow.cli.progress import show_activity
from laminarflow.errors import LaminarflowError, LaminarflowWarning, did_you_mean

COMMANDS = {
    "init": "print a commented study file",
    "simulate": "write a BIDS dataset with a known truth",
    "demo": "simulate a study, run it, and show the result beside the truth",
    "import": "make a BIDS dataset from DICOM, PAR/REC or NIfTI files",
    "layers": "compute cortical depth, layers and thickness from a rim",
    "surfaces": "make white, middle and pial surfaces, and sample images to them",
    "extract": "sample an image or a series by cortical depth",
    "columns": "divide the cortex into columns, and average an image by column and depth",
    "flatten": "draw an image over a flattened patch of cortex",
    "profiles": "test whether conditions differ by depth, from a table of profiles",
    "isc": "compare intersubject correlation between conditions, by depth",
    "t1map": "compute T1 from an MP2RAGE UNI image",
    "segment": "find the brain and the cortical ribbon in a T1-like image",
    "register": "bring an anatomical image to a functional scan",
    "denoise": "remove thermal noise from a raw series",
    "realign": "correct a series for head motion",
    "confounds": "tabulate a realigned run's confounds, and choose nuisance regressors",
    "unwarp": "correct a series for distortion, from a field map or opposite phase encoding",
    "vaso": "split a VASO series and correct it for BOLD",
    "gppi": "fit psychophysiological interactions between time courses",
    "granger": "measure differential Granger causality between time courses",
    "hyperclassify": "classify one brain's trials with another brain's classifier",
}
EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130
# The threads of these libraries spin while they wait, so on a shared machine they slow everyone.
_THREAD_LIMITS = "OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS VECLIB_MAXIMUM_THREADS"


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser of one command, or of the BIDS App if `command` is None."""
    if command:
        summary = COMMANDS[command]
        parser = argparse.ArgumentParser(
            f"laminarflow {command}", description=f"{summary[0].upper()}{summary[1:]}."
        )
    else:
        listing = "".join(f"\n  {name:<15}{summary}" for name, summary in COMMANDS.items())
        parser = argparse.ArgumentParser(
            "laminarflow",
            usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]\n"
            "       %(prog)s COMMAND ...",
            description="Take a BIDS dataset to cortical-depth fMRI results.",
            epilog=f"commands (each has its own --help):{listing}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        parser.add_argument("--version", action="version", version=f"laminarflow {__version__}")
    module = importlib.import_module(f"laminarflow.cli.commands.{command or 'bids_app'}")
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may be plain ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    is_program = argv is None
    if is_program:  # NumPy is not loaded yet, so it starts no threads
        os.environ.update(dict.fromkeys(_THREAD_LIMITS.split(), "1"))
        _tune_interpreter()
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    is_app = len({"participant", "group"} & set(words[2:3])) == 1 and os.path.isdir(words[0])
    command = words.pop(0) if words[0] in COMMANDS and not is_app else None
    if command is None and _is_mistyped_command(words):
        return _fail(f"there is no command '{words[0]}'. {did_you_mean(words[0], COMMANDS)}")
    args = build_parser(command).parse_args(words)
    with warnings.catch_warnings():
        warnings.simplefilter("always", LaminarflowWarning)
        warnings.showwarning = _WarningPrinter()
        try:
            runs_graphs = command in (None, "demo")  # these count their steps themselves
            with show_activity() if is_program and not runs_graphs else nullcontext():
                return args.run(args) or 0
        except LaminarflowError as error:
            return _fail(
                str(error), EXIT_BAD_INPUT if isinstance(error, ValueError) else EXIT_FAILED
            )
        except BrokenPipeError:
            return EXIT_FAILED
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            remedy = "Check the path, its permissions and the free disk space."
            return _fail(f"{place}{error.strerror or error}. {remedy}", EXIT_FAILED)
        except MemoryError:
            return _fail("out of memory. Crop the input, or use a larger machine.", EXIT_FAILED)
        except KeyboardInterrupt:
            return _fail("interrupted. Run the same command again to go on.", EXIT_INTERRUPTED)


def _tune_interpreter() -> None:
    # Searching the libraries' objects for garbage would take a quarter of starting and ending.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Between two calls, a thread that compresses would wait 5 ms for one that draws.
    sys.setswitchinterval(2e-4)


def _is_mistyped_command(words: list[str]) -> bool:
    names_a_level = bool({"participant", "group"} & set(words))
    return words[0].isalnum() and not names_a_level and not os.path.exists(words[0])


def _fail(message: str, status: int = EXIT_BAD_INPUT) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


class _WarningPrinter:
    """Prints each distinct warning once, without the source line that Python adds."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

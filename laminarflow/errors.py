"""Errors and warnings that are addressed to the user."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class LaminarflowError(Exception):
    """A failure whose message says all the user needs, so it is shown without a traceback."""


class InputError(LaminarflowError, ValueError):
    """Input that cannot be used: which file or setting, why, and what to do about it."""

    def __init__(self, source: object, cause: str, remedy: str) -> None:
        self.source, self.cause, self.remedy = str(source or ""), cause, remedy
        super().__init__(self.source, cause, remedy)

    def __str__(self) -> str:
        sentences = " ".join(_sentence(text) for text in (self.cause, self.remedy) if text)
        return f"{self.source}: {sentences}" if self.source else sentences


class InputErrors(LaminarflowError, ValueError):
    """Several findings, reported together so that one pass can fix them all."""

    def __init__(self, errors: Sequence[InputError]) -> None:
        self.errors = list({str(error): error for error in errors}.values())
        super().__init__(self.errors)

    def __str__(self) -> str:
        if len(self.errors) == 1:
            return str(self.errors[0])
        return f"{len(self.errors)} problems:" + "".join(f"\n  - {e}" for e in self.errors)


class Findings:
    """Collects the input errors of independent checks: ``with findings.check(): ...``."""

    def __init__(self) -> None:
        self.errors: list[InputError] = []

    @contextmanager
    def check(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.errors.append(error)
        except InputErrors as several:
            self.errors.extend(several.errors)

    def raise_any(self) -> None:
        if len(self.errors) == 1:
            raise self.errors[0]
        if self.errors:
            raise InputErrors(self.errors)


class LaminarflowWarning(UserWarning):
    """Something the user should know before trusting a result."""


class SevereWarning(LaminarflowWarning):
    """A reason to distrust a result; it leads the report."""


def warn(message: str, severe: bool = False) -> None:
    """Tell the user, on the terminal and in the report."""
    warnings.warn(message, SevereWarning if severe else LaminarflowWarning, stacklevel=2)


@contextmanager
def collect_warnings() -> Iterator[dict[str, bool]]:
    """Gather what `warn` says inside the block, as ``{message: severe}``, instead of showing it."""
    collected: dict[str, bool] = {}
    show_others = warnings.showwarning

    def record(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, LaminarflowWarning):
            collected[str(message)] = issubclass(category, SevereWarning)
        else:
            show_others(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LaminarflowWarning)
        warnings.showwarning = record
        yield collected


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """A remedy for an unknown name: the nearest choice, or else all of them."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    names = list(by_folded.values())
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}."


def _sentence(text: str) -> str:
    text = text.strip()
    return text if text.endswith((".", "?", "!")) else f"{text}."

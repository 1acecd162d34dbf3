"""What the public functions have in common."""

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, ParamSpec, TypeVar

from tircal_stream.errors import InputError, suggestion

Progress = Callable[[int, int], None]  # called with how much is done, and the total

File = str | os.PathLike[str]
Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Item = TypeVar("Item")


class JsonResult:
    """The base of a dataclass that a command can print as JSON."""

    def to_dict(self: Any) -> dict[str, Any]:
        """Give its attributes as plain data, which is what `--json` prints."""
        return asdict(self)


class UnknownKeywordError(InputError, TypeError):
    """Python's own error for this is a TypeError, and ours for a wrong call is an InputError."""


def suggests_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer a misspelt keyword with the nearest right one."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for name in kwargs:
            if name not in names:
                raise UnknownKeywordError(f"Unknown option '{name}'. {suggestion(name, names)}")
        return function(*args, **kwargs)

    return checked


def reporting_to(progress: Progress | None) -> Callable[[Sequence[Item]], Iterator[Item]]:
    """A way to go through some steps that tells `progress` of each."""

    def through(steps: Sequence[Item]) -> Iterator[Item]:
        for done, step in enumerate(steps, 1):
            yield step
            if progress is not None:
                progress(done, len(steps))

    return through

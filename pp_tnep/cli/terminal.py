"""All that the command prints: text or one JSON object on standard output, and messages on standard error."""

from __future__ import annotations

import io
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, Self, TextIO

from ..text import spelt_out, table_lines

JSON_FORMAT_VERSION = 1
_ACCOUNT = "pp_tnep.converters.profiles.account"  # says what was read, also where nothing is in doubt
_MOST_LINES = 40  # of one message


class Exit(IntEnum):
    """The exit codes. Typer itself ends with 2 after a mistake in usage."""

    OK = 0
    INTERNAL_ERROR = 1
    BAD_INPUT = 3
    NO_PLAN = 4
    FAILS_IN_AC = 5
    INTERRUPTED = 130


class Terminal(logging.Handler):
    """While it is entered, it takes all warnings, and what libraries print goes to standard error."""

    def __init__(self, as_json: bool) -> None:
        super().__init__(logging.INFO)
        self.as_json = as_json
        self.record: dict[str, Any] = {}  # what --json prints
        self.reword: Callable[[str], str] = str
        self.places: dict[str, str] = {}  # the file behind each table that a message may name
        self._warnings: dict[str, None] = {}
        self._out = sys.stdout
        self._out_failure = ""
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        if isinstance(self._out, io.TextIOWrapper):
            self._out.reconfigure(errors="backslashreplace")
        self._undo.enter_context(redirect_stdout(sys.stderr))
        self._undo.enter_context(warnings.catch_warnings())
        if not sys.warnoptions:
            warnings.simplefilter("ignore")  # Python's warnings are for programmers; ours are logged
        logging.getLogger().addHandler(self)
        self._undo.callback(logging.getLogger().removeHandler, self)
        account = logging.getLogger(_ACCOUNT)
        self._undo.callback(account.setLevel, account.level)
        account.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def emit(self, record: logging.LogRecord) -> None:
        message = self.reword(record.getMessage())
        if record.levelno < logging.WARNING:
            if record.name == _ACCOUNT:
                _tell(f"Note: {message}")
        elif message not in self._warnings:
            self._warnings[message] = None
            _tell(f"Warning: {message}")

    @contextmanager
    def part(self, key: str, name: str) -> Iterator[None]:
        """What is recorded meanwhile goes to `record[key][name]`."""
        whole = self.record
        self.record = whole.setdefault(key, {}).setdefault(name, {})
        try:
            yield
        finally:
            self.record = whole

    def say(self, text: str = "") -> None:
        if not self.as_json:
            self._print("\n".join(map(spelt_out, text.split("\n"))))

    def _print(self, text: str) -> None:
        """A full disk under the standard output does not stop the files that go elsewhere."""
        try:
            print(text, file=self._out, flush=True)
        except BrokenPipeError:
            raise
        except OSError as error:
            self._out_failure = f"cannot write the standard output: {error.strerror or error}"
            _discard(self._out)

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[Any]], left: Collection[str] = ()) -> None:
        """Print plain columns, which no width of the terminal cuts. Those not in `left` are aligned right."""
        self.say("\n".join(table_lines(headers, rows, left)))

    def fail(self, code: Exit, message: str, **details: Any) -> Exit:
        message = self.reword(message)
        self.record["error"] = {"kind": code.name.lower(), "message": message, **details}
        _tell(f"Error: {message}")
        return code

    def finish(self, code: Exit) -> Exit:
        if self.as_json:
            record = {"format_version": JSON_FORMAT_VERSION, "exit_code": int(code), **self.record}
            record["warnings"] = list(self._warnings)
            self._print(json.dumps(_strict(record), indent=2, allow_nan=False))
        return self.fail(code or Exit.BAD_INPUT, self._out_failure) if self._out_failure else code


def _tell(message: str) -> None:
    lines = message.split("\n")
    if len(lines) > _MOST_LINES + 1:
        lines[_MOST_LINES:] = [f"  ... and {len(lines) - _MOST_LINES:,} more; --json gives them all"]
    try:
        print("\n".join(map(spelt_out, lines)), file=sys.stderr, flush=True)
    except OSError:  # a search goes on although its log is full, or its terminal is closed
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Or Python would fail on the stream's buffer again as it exits, and change the exit code."""
    with suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _strict(value: Any) -> Any:
    """Return plain values, with null for NaN and infinity, which JSON does not have."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)

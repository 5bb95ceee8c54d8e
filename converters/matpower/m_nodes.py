"""The syntax tree of a MATLAB case file."""

from __future__ import annotations

from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass

import numpy as np


class ScriptError(Exception):
    """A fault in the file. Where `line` is not known, the statement that holds the fault fills it in."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class Reference:
    """A variable, a field such as `mpc.bus` or a function, with what is in its parentheses. None is a lone colon."""

    name: str
    arguments: list[Expression | None] | None


@dataclass(slots=True)
class Unary:
    symbol: str
    operand: Expression


@dataclass(slots=True)
class Chain:
    """Operators of one precedence level, applied from left to right."""

    level: int
    first: Expression
    rest: list[tuple[str, Expression]]


@dataclass(slots=True)
class Matrix:
    """Each block, with its first line, is a row or an array of several rows."""

    blocks: list[tuple[int, Sequence[Expression] | np.ndarray]]
    row_lines: MutableSequence[int]


Expression = float | str | Reference | Unary | Chain | Matrix


@dataclass(slots=True)
class Assignment:
    line: int
    target: Reference
    value: Expression
    column_names: tuple[str, ...] | None


@dataclass(slots=True)
class Unpacking:
    """`[A, B, ...] = idx_bus`"""

    line: int
    names: list[str]
    source: Expression


@dataclass(slots=True)
class Command:
    line: int
    name: str


@dataclass(slots=True)
class Conditional:
    line: int
    branches: list[tuple[Expression, list[Statement]]]


Statement = Assignment | Unpacking | Command | Conditional

"""Works out the fields of a case from the assignments in its `.m` file."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from . import m_nodes as nodes
from .layout import INDEX_FUNCTIONS, Field, text_value
from .m_nodes import Expression, ScriptError, Statement
from .m_syntax import Parser

VALUES_PER_CHARACTER = 4
FREE_VALUES = 2_000_000
"""A file may compute this many values, and `VALUES_PER_CHARACTER` more for its length. So work stays linear in it."""

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_BINARY: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    **{f".{symbol}": _ARITHMETIC[symbol] for symbol in "*/^"},
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log")},
    **{(name, 1): getattr(np, name) for name in ("abs", "floor", "ceil", "isinf", "isnan")},
    ("find", 1): lambda a: (np.flatnonzero(a.T) + 1.0).reshape((1, -1) if len(a) == 1 else (-1, 1)),
    ("size", 1): lambda a: np.array(a.shape, dtype=float),
    ("length", 1): lambda a: float(max(a.shape) if a.size else 0),
    ("struct", 0): lambda: np.zeros((0, 0)),
}


def evaluate(text: str) -> tuple[dict[str, Field], str | None]:
    """The file's variables, with fields under names such as `mpc.bus`, and the name that its function returns."""
    parser = Parser(text)
    workspace = _Workspace(FREE_VALUES + VALUES_PER_CHARACTER * len(text))
    with np.errstate(all="ignore"):
        workspace.run(parser.statements())
    return workspace.variables, parser.output


class _Workspace:
    def __init__(self, allowance: int) -> None:
        self.variables: dict[str, Field] = {}
        self._structs: set[str] = set()
        self._allowance = allowance
        self._ends: list[int] = []  # what `end` means in the subscripts being worked out

    def run(self, statements: Iterable[Statement]) -> bool:
        """Whether the file goes on after these statements."""
        for statement in statements:
            try:
                if not self._run_one(statement):
                    return False
            except ScriptError as error:
                error.line = error.line or statement.line
                raise
        return True

    def _run_one(self, statement: Statement) -> bool:
        match statement:
            case nodes.Assignment(target=nodes.Reference(arguments=None)):
                self._assign(statement)
            case nodes.Assignment():
                self._assign_part(statement)
            case nodes.Unpacking(source=nodes.Reference(name=name)) if name in INDEX_FUNCTIONS:
                self._define(zip(statement.names, INDEX_FUNCTIONS[name].values(), strict=False))
            case nodes.Command(name="define_constants"):
                for constants in INDEX_FUNCTIONS.values():
                    self._define(constants.items())
            case nodes.Command(name="return"):
                return False
            case nodes.Conditional():
                for condition, body in statement.branches:
                    truth = self._numbers(condition)
                    if truth.size and truth.all():
                        return self.run(body)
            case _:
                raise ScriptError("this statement is not supported, since a case file is read and never run")
        return True

    def _define(self, constants: Iterable[tuple[str, int]]) -> None:
        for name, number in constants:
            self._spend(10)
            self.variables[name] = Field(np.array([[float(number)]]))

    def _assign(self, statement: nodes.Assignment) -> None:
        name = statement.target.name
        if name in self._structs:
            raise ScriptError(f"{name} is replaced as a whole, which is not supported")
        self._structs.add(name.rpartition(".")[0])
        lines = statement.value.row_lines if isinstance(statement.value, nodes.Matrix) else ()
        names = statement.column_names or (self.variables[name].column_names if name in self.variables else None)
        self.variables[name] = Field(self._value(statement.value).copy(), names, statement.line, lines)

    def _assign_part(self, statement: nodes.Assignment) -> None:
        field = self.variables.setdefault(statement.target.name, Field(np.zeros((0, 0)), line=statement.line))
        rows, columns = self._subscripts(field.values, statement.target)
        height, width = field.values.shape
        if isinstance(statement.value, nodes.Matrix) and not statement.value.blocks:
            if (statement.target.arguments or [])[1:] != [None] or rows.max(initial=-1) >= height:
                raise ScriptError("only whole rows that exist can be deleted")
            self._spend(field.values.size + height)
            field.values = np.delete(field.values, rows, axis=0)
            field.row_lines = np.delete(field.row_lines, rows).tolist() if len(field.row_lines) == height else ()
            return
        value = self._numbers(statement.value)
        shape = (len(rows), len(columns))
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise ScriptError(f"{_size(value.shape)} values do not fit into {_size(shape)} places")
        grown = (max(height, int(rows.max(initial=-1)) + 1), max(width, int(columns.max(initial=-1)) + 1))
        if grown != (height, width) or field.values.dtype == bool:
            self._spend(grown[0] * grown[1] + sum(grown))
            field.values = np.pad(_numeric(field.values), ((0, grown[0] - height), (0, grown[1] - width)))
        field.values[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)

    def _value(self, node: Expression) -> np.ndarray:
        result: Any
        match node:
            case float():
                result = node
            case str():
                result = text_value(node)
            case nodes.Matrix():
                result = self._matrix(node)
            case nodes.Reference():
                result = self._reference(node)
            case nodes.Unary(symbol="'"):
                result = self._value(node.operand).T
            case nodes.Unary(symbol="+"):
                result = self._value(node.operand)
            case nodes.Unary():
                operand = self._numbers(node.operand)
                result = -operand if node.symbol == "-" else operand == 0
            case nodes.Chain(rest=[(":", _), *_]):
                result = self._range([self._scalar(part) for part in (node.first, *(part for _, part in node.rest))])
            case nodes.Chain():
                result = self._numbers(node.first)
                for symbol, right in node.rest:
                    result = self._binary(symbol, _numeric(result), self._numbers(right))
        result = np.atleast_2d(result)
        self._spend(result.size)
        return result

    def _numbers(self, node: Expression) -> np.ndarray:
        return _numeric(self._value(node))

    def _scalar(self, node: Expression | None) -> float:
        value = np.zeros(0) if node is None else self._numbers(node)
        if value.size != 1 or not np.isfinite(value).all():
            raise ScriptError("a single finite number is needed here")
        return value.item()

    def _binary(self, symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        one_left, one_right = left.size == 1, right.size == 1
        elementwise = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
        if not elementwise.get(symbol, True):
            raise ScriptError(f"matrix algebra is not supported; '.{symbol}' works element by element")
        if not (one_left or one_right or left.shape == right.shape):
            raise ScriptError(f"'{symbol}' cannot combine {_size(left.shape)} values with {_size(right.shape)}")
        self._spend(max(left.size, right.size))
        return _BINARY[symbol](left, right)

    def _range(self, parts: list[float]) -> np.ndarray:
        start, step, stop = parts[0], parts[1] if len(parts) == 3 else 1.0, parts[-1]
        if len(parts) > 3 or step == 0:
            raise ScriptError("a range is first:last or first:step:last")
        count = max(np.floor((stop - start) / step + 1e-10) + 1, 0)
        self._spend(count)
        return start + step * np.arange(count)

    def _reference(self, node: nodes.Reference) -> Any:
        name, arguments = node.name, node.arguments or []
        if name in self.variables:
            return self._part(self.variables[name].values, node) if arguments else self.variables[name].values
        if name == "end" and self._ends:
            return float(self._ends[-1])
        if name in _CONSTANTS and not arguments:
            return _CONSTANTS[name]
        if name in ("zeros", "ones") and len(arguments) in (1, 2):
            height, width = (max(int(self._scalar(arguments[at])), 0) for at in (0, -1))
            self._spend(height * width + height + width)
            return np.full((height, width), float(name == "ones"))
        given = [argument for argument in arguments if argument is not None]
        if name == "size" and len(given) == len(arguments) == 2 and (axis := self._scalar(given[1])) in (1, 2):
            return float(self._value(given[0]).shape[int(axis) - 1])
        if (name, len(given)) in _FUNCTIONS and len(given) == len(arguments):
            return _FUNCTIONS[name, len(given)](*map(self._numbers, given))
        raise ScriptError(f"{name[:60]!r} is neither a variable set above nor a supported function")

    def _part(self, values: np.ndarray, node: nodes.Reference) -> np.ndarray:
        rows, columns = self._subscripts(values, node)
        if rows.max(initial=-1) >= values.shape[0] or columns.max(initial=-1) >= values.shape[1]:
            raise ScriptError(f"a subscript lies outside {node.name}, which is {_size(values.shape)}")
        part = values[np.ix_(rows, columns)]
        return part.reshape(-1, 1) if node.arguments == [None] else part

    def _subscripts(self, values: np.ndarray, node: nodes.Reference) -> tuple[np.ndarray, np.ndarray]:
        arguments, first = node.arguments or [], np.zeros(1, dtype=int)
        if len(arguments) == 2:
            rows, columns = map(self._positions, arguments, values.shape)
        elif len(arguments) == 1 and min(values.shape) <= 1:
            positions = self._positions(arguments[0], values.size)
            rows, columns = (positions, first) if len(values) > 1 else (first, positions)
        else:
            raise ScriptError(f"{node.name} needs a row and a column subscript")
        self._spend(len(rows) * len(columns) + len(rows) + len(columns))
        return rows, columns

    def _positions(self, node: Expression | None, length: int) -> np.ndarray:
        if node is None:
            return np.arange(length)
        self._ends.append(length)
        subscript = self._value(node).T.ravel()
        self._ends.pop()
        if subscript.dtype == bool:
            return np.flatnonzero(subscript)
        subscript = _numeric(subscript)
        if not ((subscript >= 1) & (subscript < 2**31) & (subscript % 1 == 0)).all():
            raise ScriptError("a subscript must be a whole number from 1 up")
        return subscript.astype(int) - 1

    def _matrix(self, node: nodes.Matrix) -> np.ndarray:
        blocks = [(line, values) for line, block in node.blocks if (values := self._block(block, line)).size]
        if not blocks:
            return np.zeros((0, 0))
        rows_by_width: Counter[int] = Counter()
        for _, values in blocks:
            rows_by_width[values.shape[1]] += len(values)
        usual = rows_by_width.most_common(1)[0][0]
        for line, values in blocks:
            if values.shape[1] != usual:
                raise ScriptError(f"this row has {values.shape[1]} values, where others have {usual}", line)
        return np.concatenate([values for _, values in blocks])

    def _block(self, row: Sequence[Expression] | np.ndarray, line: int) -> np.ndarray:
        if isinstance(row, array | np.ndarray):
            return np.atleast_2d(row)
        try:
            parts = [part for part in map(self._value, row) if part.size]
            if len({len(part) for part in parts}) > 1:
                raise ScriptError("the parts of this row differ in height")
        except ScriptError as error:
            error.line = error.line or line
            raise
        return parts[0] if len(parts) == 1 else np.hstack(parts or [np.zeros((0, 0))])

    def _spend(self, values: float) -> None:
        if values > self._allowance:
            raise ScriptError("the statements compute far more values than the file holds, which is past the limit")
        self._allowance -= int(values)


def _numeric(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        raise ScriptError("text stands where a number is needed")
    return values.astype(float, copy=False)


def _size(shape: Sequence[int]) -> str:
    return f"{shape[0]} x {shape[1]}"

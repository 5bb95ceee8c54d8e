"""The part of MATLAB's syntax that case files use, parsed in one pass. Nothing is executed."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from . import m_nodes as nodes
from .m_nodes import Expression, ScriptError, Statement

MAX_NESTING = 32
MAX_ROWS = 2_000_000
MAX_TERMS = 5_000_000
"""Terms outside rows of plain numbers, which are by far the slower to read."""

_LEVELS = (("||",), ("&&",), ("|",), ("&",), ("==", "~=", "<", "<=", ">", ">="), (":",), ("+", "-"))
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_PRECEDENCE |= dict.fromkeys(("*", "/", ".*", "./"), 7) | dict.fromkeys(("^", ".^"), 9)
_UNARY = 8
_REFUSED = {"for", "parfor", "while", "switch", "try", "global", "persistent"}

# Every quantifier is possessive, so that no input makes a pattern backtrack.
_BLANK = re.compile(r"(?:[^\S\n]++|\.\.\.[^\n]*+\n?+)*+")
_BLOCK_MARK = re.compile(r"\n[^\S\n]*+[%#]([{}])[^\S\n]*+(?=\n)")
_COLUMN_NAMES = re.compile(r"%[ \t]*+column_names[ \t]*+%(.*+)")
_NAME = re.compile(r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+", re.ASCII)
_NUMBER = re.compile(r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?+[0-9]++)?+")
_TEXT = re.compile(r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\"""")
_OPERATOR = re.compile(r"\|\||&&|[=~<>]=|\.[*/^]|[-+*/^<>&|:]")
_PLAIN_ROW = re.compile(r"([-+.0-9eEInfNa \t,]*+)(?:;|(?=[\n%\]]))")
_PLAIN_LINES = re.compile(r"(?:[ \t]*+[-+.0-9][-+.0-9eEInf \t]*+;?+[ \t]*+(?:%[^\n]*+)?+\n){16,10000}+")
_STATEMENT_GAP = re.compile(r"(?:[\s;,]++|[%#][^\n]*+|\.\.\.[^\n]*+)*+")
_ROW_GAP = re.compile(r"(?:[\s;]++|[%#][^\n]*+)*+")
_EMPTY_FIELD = re.compile(r",[ \t]*+,")
_HEADER = re.compile(r"function\b[ \t]*+(?:(\w++)[ \t]*+=)?+(?:\.\.\.[^\n]*+\n|[^\n;%])*+")
_SEVERAL_TARGETS = re.compile(r"\[((?:[\w~, \t]++|\.\.\.[^\n]*+\n)*+)\][ \t]*+=(?!=)")


class Parser:
    """Yields a file's statements one by one. `output` is then the name that its function returns, if it has one."""

    def __init__(self, text: str) -> None:
        self.text = _without_block_comments(f"\n{text}\n")[1:]
        self.output: str | None = None
        self.at = 0
        self._depth = self._terms = self._rows = self._row_by_row_until = 0
        self._counted_to, self._line = 0, 1

    def statements(self) -> Iterator[Statement]:
        names = self._skip_between_statements()
        if header := self._take(_HEADER):
            self.output = header[1]
            names = None
        yield from self._block(names)
        if self._keyword() in ("end", "endfunction") and header:
            self._take(_NAME)
            self._skip_between_statements()
        # Local functions may follow. They do nothing unless they are called, and a call is refused.
        if self.at < len(self.text) and not (header and self._keyword() == "function"):
            self._unexpected()

    def _block(self, names: tuple[str, ...] | None = None) -> Iterator[Statement]:
        while True:
            names = self._skip_between_statements() or names
            word = self._keyword()
            if self.at == len(self.text) or word in ("end", "endif", "endfunction", "else", "elseif", "function"):
                return
            if word in _REFUSED:
                self._fail(f"'{word}' is not supported, since a case file is read and never run")
            yield self._conditional() if word == "if" else self._simple_statement(names)
            names = None
            self._take(_BLANK)
            if self._peek() not in ";,\n%#":
                self._unexpected()

    def _simple_statement(self, column_names: tuple[str, ...] | None) -> Statement:
        line = self.line()
        self._count_term()
        if targets := self._take(_SEVERAL_TARGETS):
            names = re.sub(r"\.\.\..*", " ", targets[1]).replace(",", " ").split()
            return nodes.Unpacking(line, names, self._expression())
        if not self._keyword():
            self._unexpected()
        target = self._reference()
        self._take(_BLANK)
        if self._peek() != "=":
            return nodes.Command(line, target.name)
        self.at += 1
        return nodes.Assignment(line, target, self._expression(), column_names)

    def _conditional(self) -> nodes.Conditional:
        line = self.line()
        self._descend()
        branches: list[tuple[Expression, list[Statement]]] = []
        while (word := self._keyword()) in (("elseif", "else") if branches else ("if",)):
            self._take(_NAME)
            condition = 1.0 if word == "else" else self._expression()
            branches.append((condition, list(self._block())))
        if word not in ("end", "endif"):
            raise ScriptError("this 'if' has no 'end'", line)
        self._take(_NAME)
        self._depth -= 1
        return nodes.Conditional(line, branches)

    def _expression(self, lowest: int = 0, in_matrix: bool = False) -> Expression:
        self._descend()
        left = self._operand(lowest, in_matrix)
        while (symbol := self._operator(in_matrix)) and (level := _PRECEDENCE[symbol[0]]) >= lowest:
            self.at = symbol.end()
            right = self._expression(level + 1, in_matrix)
            # A flat chain, so that a long sum does not nest.
            if not (isinstance(left, nodes.Chain) and left.level == level):
                left = nodes.Chain(level, left, [])
            left.rest.append((symbol[0], right))
        self._depth -= 1
        return left

    def _operator(self, in_matrix: bool) -> re.Match[str] | None:
        start = self._end_of(_BLANK)
        symbol = _OPERATOR.match(self.text, start)
        # Between brackets, [a -b] holds two elements and [a - b] one.
        if symbol and in_matrix and symbol[0] in "+-" and start > self.at and not self.text[symbol.end()].isspace():
            return None
        return symbol

    def _operand(self, lowest: int, in_matrix: bool) -> Expression:
        self._count_term()
        self._take(_BLANK)
        first = self._peek()
        value: Expression
        if first in "+-~":
            self.at += 1
            return nodes.Unary(first, self._expression(max(lowest, _UNARY), in_matrix))
        if text := self._take(_TEXT):
            return text[0][1:-1].replace(first * 2, first)
        if number := self._take(_NUMBER):
            value = float(number[0].lower().replace("d", "e"))
        elif first in "[{":
            value = self._matrix()
        elif first == "(":
            self.at += 1
            value = nodes.Unary("+", self._expression())
            self._expect(")")
        elif self._keyword():
            value = self._reference(in_matrix)
        elif first in "'\"":
            self._fail("a quote is not closed")
        else:
            self._unexpected()
        if self.text.startswith(("'", ".'"), self.at):
            self.at = self.text.index("'", self.at) + 1
            return nodes.Unary("'", value)
        return value

    def _reference(self, in_matrix: bool = False) -> nodes.Reference:
        name = self._keyword()
        self.at += len(name)
        if not in_matrix:
            self._take(_BLANK)
        if self._peek() != "(":
            return nodes.Reference(name, None)
        self.at += 1
        arguments: list[Expression | None] = []
        self._take(_BLANK)
        while self._peek() != ")":
            if arguments:
                self._expect(",")
                self._take(_BLANK)
            if self._peek() == ":":
                self.at += 1
                self._count_term()
                arguments.append(None)
            else:
                arguments.append(self._expression())
            self._take(_BLANK)
        self.at += 1
        return nodes.Reference(name, arguments)

    def _matrix(self) -> nodes.Matrix:
        opened, opener = self.line(), self._peek()
        closer = "]" if opener == "[" else "}"
        matrix = nodes.Matrix([], array("q"))
        self.at += 1
        while True:
            self._take(_ROW_GAP)
            if self.at == len(self.text):
                raise ScriptError(f"the '{opener}' on this line is never closed; is the file cut short?", opened)
            if self._peek() == closer:
                self.at += 1
                return matrix
            line = self.line()
            if (block := self._plain_lines()) is not None:
                matrix.blocks.append((line, block))
                matrix.row_lines.extend(range(line, line + len(block)))
            elif row := self._plain_row() or self._row(closer, opened):
                matrix.blocks.append((line, row))
                matrix.row_lines.append(line)
            self._rows += 1 if block is None else len(block)
            if self._rows > MAX_ROWS:
                self._fail(f"the file has more than {MAX_ROWS:,} rows, which is the limit")

    def _plain_lines(self) -> np.ndarray | None:
        """Many lines of one row of numbers each, as nearly all of a large case is."""
        lines = _PLAIN_LINES.match(self.text, self.at) if self.at >= self._row_by_row_until else None
        if lines is None:
            return None
        try:
            block = np.loadtxt(lines[0].replace(";", " ").split("\n"), comments="%", ndmin=2)
        except ValueError:
            self._row_by_row_until = lines.end()
            return None
        self.at = lines.end()
        return block

    def _plain_row(self) -> array[float] | None:
        """A row of nothing but numbers."""
        plain = _PLAIN_ROW.match(self.text, self.at)
        if plain is None or _EMPTY_FIELD.search(plain[1]):
            return None
        try:
            row = array("d", map(float, plain[1].replace(",", " ").split()))
        except ValueError:
            return None
        if row:
            self.at = plain.end()
        return row

    def _row(self, closer: str, opened: int) -> list[Expression]:
        row: list[Expression] = []
        self._take(_BLANK)
        while self._peek() not in ";\n%#" + closer:
            row.append(self._expression(in_matrix=True))
            after = self.at
            self._take(_BLANK)
            if self._peek() == "=":
                self._fail(f"the matrix that opens on line {opened} has no closing '{closer}' before this statement")
            if self._peek() == ",":
                self.at += 1
                self._take(_BLANK)
            elif self.at == after and self._peek() not in ";\n%#" + closer:
                self._unexpected()
        return row

    def _skip_between_statements(self) -> tuple[str, ...] | None:
        """Skip to the next statement, and return the `%column_names%` that stand above it."""
        start, self.at = self.at, self._end_of(_STATEMENT_GAP)
        found = list(_COLUMN_NAMES.finditer(self.text, start, self.at))
        # An opening bracket below them is that of their own table, commented out.
        if not found or re.search(r"= *+[\[{]", self.text[found[-1].end() : self.at]):
            return None
        return tuple(found[-1][1].replace(",", " ").split())

    def line(self) -> int:
        self._line += self.text.count("\n", self._counted_to, min(self.at, len(self.text) - 1))
        self._counted_to = min(self.at, len(self.text) - 1)
        return self._line

    def _peek(self) -> str:
        return self.text[min(self.at, len(self.text) - 1)]

    def _keyword(self) -> str:
        return self.text[self.at : self._end_of(_NAME)]

    def _end_of(self, pattern: re.Pattern[str]) -> int:
        found = pattern.match(self.text, self.at)
        return found.end() if found else self.at

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.at):
            self.at = found.end()
        return found

    def _expect(self, symbol: str) -> None:
        self._take(_BLANK)
        if self._peek() != symbol:
            self._unexpected(f" where '{symbol}' should be")
        self.at += 1

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"this is nested more than {MAX_NESTING} deep, which is the limit")

    def _count_term(self) -> None:
        self._terms += 1
        if self._terms > MAX_TERMS:
            self._fail(f"the file has more than {MAX_TERMS:,} names and terms, which is the limit")

    def _unexpected(self, detail: str = "") -> NoReturn:
        found = self.text[self.at : self.at + 24].partition("\n")[0].strip()
        self._fail(f"unexpected {repr(found) if found else 'end of line'}{detail}")

    def _fail(self, message: str) -> NoReturn:
        raise ScriptError(message, self.line())


def _without_block_comments(text: str) -> str:
    """Blank out `%{ ... %}`, which may nest, and keep the line numbers. `text` starts with a line feed."""
    pieces, kept_from, opened_at, depth = [], 0, 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            opened_at = opened_at if depth else mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                pieces += [text[kept_from:opened_at], "\n" * text.count("\n", opened_at, mark.end())]
                kept_from = mark.end()
    if depth:
        raise ScriptError("this block comment is never closed by '%}'", text.count("\n", 0, opened_at + 1))
    return "".join([*pieces, text[kept_from:]])

"""The package's exceptions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pandapower.auxiliary import ppException

_MOST_SHOWN = 200


class TnepError(ppException):
    """The root of every error that pp_tnep raises."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input. `table` may also be a file or an argument, and `row` a line of a file."""

    table: str
    row: Any
    column: str | None
    message: str

    def __str__(self) -> str:
        place = [self.table]
        if self.row is not None:
            place.append(f"row {self.row}")
        if self.column is not None:
            place.append(f"column {self.column}")
        return f"{', '.join(place)}: {self.message}"


class InputError(TnepError, ValueError):
    """The input cannot be used. `problems` lists every fault by table, row and column."""

    def __init__(self, problems: str | Iterable[Problem]) -> None:
        self.problems: list[Problem] = [] if isinstance(problems, str) else list(problems)
        if isinstance(problems, str):
            message = problems
        elif len(self.problems) == 1:
            message = str(self.problems[0])
        else:
            lines = [str(problem) for problem in self.problems[:_MOST_SHOWN]]
            if len(self.problems) > _MOST_SHOWN:
                lines.append(f"and {len(self.problems) - _MOST_SHOWN} more, which the error's `problems` lists")
            message = "\n  ".join([f"{len(self.problems)} problems in the input:", *lines])
        super().__init__(message)


class PlanInfeasible(TnepError):
    """No plan was found that serves the load.

    `net` is the plan that comes closest, `buses` are where it falls short, and `cause` says why in a word:
    "generation", "island", "surplus", "congestion", "budget", "outage", "ac" or "futures".
    `proved` is whether no plan exists; if not, a longer search may yet find one.
    `violations` is the AC check's table where that is what failed.
    """

    def __init__(
        self,
        message: str,
        net: Any = None,
        buses: Iterable[int] = (),
        cause: str = "",
        violations: Any = None,
        proved: bool = False,
    ) -> None:
        super().__init__(message)
        self.net = net
        self.buses = list(buses)
        self.cause = cause
        self.violations = violations
        self.proved = proved

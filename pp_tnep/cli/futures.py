"""The command's view of a study with futures."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

from ..futures import FuturesPlan
from ..tables.wording import amount
from .terminal import Terminal

_CRITERIA = {"expected": "Expected cost", "regret": "Worst regret"}


def paths_by_future(path: str, names: Sequence[str]) -> list[str]:
    """plan.json becomes plan-high.json. Names that a file system would not tell apart are numbered."""
    words = [re.sub(r"[^\w-]+", "_", name)[:40] for name in names]
    if len({word.casefold() for word in words}) < len(words):
        words = [f"{number}-{word}" for number, word in enumerate(words, 1)]
    return [str(Path(path).with_stem(f"{Path(path).stem}-{word}")) for word in words]


def show_futures(terminal: Terminal, result: FuturesPlan, title: str) -> None:
    terminal.record |= {
        **{key: getattr(result, key) for key in ("criterion", "status", "objective", "lower_bound", "stop_reason")},
        **{key: getattr(result, key).to_dict("records") for key in ("first_stage", "common")},
        **{key: getattr(result, key).to_dict("index") for key in ("costs", "regret")},
        "probabilities": result.probabilities.to_dict(),
    }
    terminal.say(title)
    for heading, built in (("To build in the first stage", result.first_stage), ("In every future", result.common)):
        terminal.say(f"\n{heading}:" + " nothing" * built.empty)
        if len(built):
            rows = built[["candidate", "name", "from_bus", "to_bus", "circuits"]].fillna("").to_numpy().tolist()
            terminal.table(["Candidate", "Name", "From", "To", "Circuits"], rows, left={"Name"})
    terminal.say("\nRegret in each future:")
    regrets = [[label, *map(_regret, row)] for label, row in result.regret.iterrows()]
    terminal.table(["First stage", *result.regret], regrets, left={"First stage"})
    proof = (
        "proved optimal" if result.status == "optimal" else f"not proved; lower bound {amount(result.lower_bound, 2)}"
    )
    terminal.say(f"\n{_CRITERIA[result.criterion]}: {amount(result.objective, 2)} ({proof})")


def _regret(value: float) -> str:
    return "not tried" if math.isnan(value) else "no plan" if math.isinf(value) else amount(value, 2)

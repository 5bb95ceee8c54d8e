"""The public interface as plain values: signatures, command flags and result columns."""

import inspect

import pandas as pd
import typer

import pp_tnep
from pp_tnep.cli import app


def _parameters(public):
    """Each as "name", "name=default" or, if it is keyword-only, "*name=default"."""
    try:
        parameters = inspect.signature(public).parameters.values()
    except (TypeError, ValueError):  # a module, or an exception without arguments of its own
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def describe():
    """Lists of words, each joined by " | "."""
    found = {}
    for module in (pp_tnep, pp_tnep.cases, pp_tnep.converters, pp_tnep.report):
        found |= {f"{module.__name__}.{name}": _parameters(getattr(module, name)) for name in module.__all__}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"pp-tnep {name}"] = [f"*{flag}" for p in command.params for flag in (*p.opts, *p.secondary_opts)]
    expanded = pp_tnep.plan(pp_tnep.cases.garver6(), losses=False)
    for name, table in expanded.items():
        if name.startswith("res_tnep"):
            found[name] = [f"*{column}" for column in table]
    report = pp_tnep.validate_ac(expanded)
    tables = {name: table for name, table in vars(report).items() if isinstance(table, pd.DataFrame)}
    found |= {f"AcReport.{name}": [f"*{column}" for column in table] for name, table in tables.items()}
    found["explain"] = [f"*{column}" for column in pp_tnep.explain(expanded, time_limit=0)]
    return {name: " | ".join(words) for name, words in found.items()}

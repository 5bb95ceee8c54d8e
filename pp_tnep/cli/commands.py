"""What each command does. Each takes the parsed arguments by name, and returns its exit code."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandapower as pp

import pp_tnep
from pp_tnep.converters.grids import BUILT_IN, GRID_SUFFIXES, read_grid
from pp_tnep.converters.results import appraisal_table, check_coordinates, write_plan
from pp_tnep.converters.results.reader import checked_result
from pp_tnep.converters.sheets.writer import SHEET_SUFFIXES, write_candidates, write_tables
from pp_tnep.converters.study import Study, build_study

from ..errors import InputError, PlanInfeasible, TnepError
from ..model.waiting import was_interrupted
from ..options import StudyOptions
from ..search.interrupt import finishing
from ..tables.format import as_it_stands
from .futures import paths_by_future, show_futures
from .inputs import appraisal_keywords, input_files, named_plans, places, study_document, suggestion_keywords
from .outputs import Outputs, check_outputs, check_report, mark_not_secure, saving_as_it_goes, write_output
from .summary import show_appraisal, show_comparison, show_plan, show_suggestions
from .terminal import Exit, Terminal
from .wording import described, in_command_terms

logger = logging.getLogger(__name__)

Arguments = Mapping[str, Any]

# What `convert` can add to a plan, and the formats that have room for it.
_EXTRAS = {"operation": (".xlsx", ".geojson"), "appraisal": (".xlsx",), "whole_grid": (".geojson",)}


def run(command: str, given: Arguments, terminal: Terminal) -> Exit:
    terminal.reword = in_command_terms
    try:
        return _COMMANDS[command](given, terminal)
    except InputError as error:
        problems = [asdict(problem) | {"message": in_command_terms(problem.message)} for problem in error.problems]
        return terminal.fail(Exit.BAD_INPUT, described(error, terminal.places), problems=problems)
    except TnepError as error:
        return terminal.fail(Exit.INTERNAL_ERROR, str(error))


def plan(given: Arguments, terminal: Terminal) -> Exit:
    outputs = given["outputs"] or ()
    document = study_document(given)
    if given["report"] is not None:
        check_report(given["report"])
    study = _study(given, document, terminal, outputs)
    for path in outputs:
        if Path(path).suffix.lower() == ".geojson":
            check_coordinates(study.net, path)
    if "futures" in study.options:
        return _plan_futures(given, document, study, terminal)
    for_ac = bool(study.options.get("ac"))
    if "shunt_candidates" in document and not for_ac:
        logger.warning("shunt candidates are built only with --ac")
    if save := saving_as_it_goes(outputs):
        study.options["on_plan"] = save
    try:
        expanded = pp_tnep.plan(study.net, **study.options)
    except PlanInfeasible as error:
        return _closest_plan(error, given, document["grid"], terminal)

    # Files come first, so that neither a closed pipe nor the AC check can lose the result of a long search.
    files = Outputs(terminal)
    files.save(outputs, partial(write_output, expanded, origin=document["grid"]))
    interrupted = expanded.res_tnep["stop_reason"] == "interrupted" or was_interrupted()
    show_plan(terminal, expanded, f"Plan for {given['case']}")
    ac_report = None
    if given["ac_check"] and not interrupted:
        terminal.say("" if for_ac else "\nPlanning left AC aside. For information, the plan is now put to it:\n")
        ac_report = _check_ac(terminal, given, expanded, study, outages=for_ac)
        if not for_ac and not ac_report.ok:
            advice = "" if given["adjust"] else "--adjust sets the controls before it judges, and "
            terminal.say(f"\nThe plan was made on the DC model. {advice}--ac looks for one that also passes in AC.")
        elif not for_ac and study.options.get("n_minus_1"):
            terminal.say("\nOutages were checked on the DC model only. 'validate --n-minus-1' runs them in AC.")
    if path := given["report"]:
        files.write(path, _report(expanded, given["cost_unit"], ac_report, brief=interrupted))
    files.close()
    if interrupted:
        return Exit.INTERRUPTED
    fails = expanded.res_tnep["status"] == "fails_in_ac" or (for_ac and ac_report is not None and not ac_report.ok)
    return Exit.FAILS_IN_AC if fails else Exit.OK


def _plan_futures(given: Arguments, document: dict[str, Any], study: Study, terminal: Terminal) -> Exit:
    """Each output, and the report, is written once for each future."""
    names = [future.name for future in study.options["futures"]]
    outputs = [paths_by_future(path, names) for path in given["outputs"] or ()]
    check_outputs([path for paths in outputs for path in paths], input_files(given["case"], document))
    try:
        result = pp_tnep.plan_futures(study.net, **study.options)
    except PlanInfeasible as error:
        return _closest_plan(error, given, document["grid"], terminal)
    files = Outputs(terminal)
    with finishing():
        for k, expanded in enumerate(result.nets.values()):
            for paths in outputs:
                files.write(paths[k], partial(write_output, expanded, origin=document["grid"]))
    interrupted = result.stop_reason == "interrupted" or was_interrupted()
    for k, (name, expanded) in enumerate(result.nets.items()):
        with terminal.part("futures", name):
            show_plan(terminal, expanded, f"In the future {name}")
            terminal.say()
            ac_report = None
            if given["ac_check"] and not interrupted:
                ac_report = _check_ac(terminal, given, expanded, study, outages=False)
                terminal.say()
        if given["report"]:
            path = paths_by_future(given["report"], names)[k]
            files.write(path, _report(expanded, given["cost_unit"], ac_report, brief=interrupted))
    show_futures(terminal, result, f"Plan for all futures of {given['case']}")
    files.close()
    return Exit.INTERRUPTED if interrupted else Exit.OK


def _report(
    expanded: pp.pandapowerNet, unit: str, ac: pp_tnep.AcReport | None, *, brief: bool
) -> Callable[[str], object]:
    parts: dict[str, Any] = dict.fromkeys(("explanation", "appraisal", "operation"), False) if brief else {}
    return partial(pp_tnep.write_report, expanded, cost_unit=unit, ac_check=False if ac is None else ac, **parts)


def _closest_plan(error: PlanInfeasible, given: Arguments, origin: str, terminal: Terminal) -> Exit:
    """A long search that fails still leaves its best plan."""
    files = Outputs(terminal)
    if error.net is not None and "res_tnep" in error.net:
        mark_not_secure(error.net)
        files.save(given["outputs"] or (), partial(write_output, error.net, origin=origin))
        show_plan(terminal, error.net, f"Closest plan for {given['case']}, which is NOT SECURE")
        if files.written:
            terminal.say(f"\nWrote {', '.join(files.written)}, marked as not secure")
    code = Exit.FAILS_IN_AC if error.cause == "ac" else Exit.NO_PLAN
    violations = [] if error.violations is None else error.violations.to_dict("records")
    details = {"cause": error.cause, "proved": error.proved, "buses": error.buses, "violations": violations}
    return terminal.fail(code, "\n".join([str(error), *files.failures]), **details)


def suggest(given: Arguments, terminal: Terminal) -> Exit:
    outputs, keywords = list(given["outputs"] or ()), suggestion_keywords(given)
    offers = ("candidates", "parallel_circuits", "upgrades")  # yet to be made
    document = {key: value for key, value in study_document(given).items() if key not in offers}
    if "futures" in document:
        logger.warning("candidates are suggested for the study's own stages, not for its futures")
    check_outputs(outputs, (), (*GRID_SUFFIXES, *SHEET_SUFFIXES))
    study = _study(given, document, terminal, outputs)
    keywords |= {field.name: study.options[field.name] for field in fields(StudyOptions) if field.name in study.options}
    table = pp_tnep.suggest_candidates(study.net, **keywords)
    net = as_it_stands(study.net)
    net["tnep_candidate"] = table

    def write(path: str) -> None:
        if Path(path).suffix.lower() in GRID_SUFFIXES:
            write_output(net, path)
        else:
            write_candidates(table, path, net)

    files, terminal.record["written"] = Outputs(terminal), []
    files.save(outputs, write)
    show_suggestions(terminal, table)
    if not outputs:
        terminal.say("\n--output FILE saves the whole list.")
    files.close()
    return Exit.INTERRUPTED if was_interrupted() else Exit.OK


def appraise(given: Arguments, terminal: Terminal) -> Exit:
    source, outputs, report = given["result"], list(given["outputs"] or ()), given["report"]
    check_outputs(outputs, [source], SHEET_SUFFIXES)
    if report is not None:
        check_report(report)
    expanded = checked_result(read_grid(source), source)
    terminal.places = {name: f"{source}, table {name}" for name in ("gen", "sgen", "ext_grid")}
    terminal.places |= {"projects": "--project", "costs": "--price"}
    table = pp_tnep.appraise(expanded, **appraisal_keywords(given, expanded.res_tnep["options"]["costs"]))
    files, terminal.record["written"] = Outputs(terminal), []
    files.save(outputs, partial(write_tables, {"appraisal": appraisal_table(table)}))
    show_appraisal(terminal, table, given["cost_unit"])
    if report is not None and not was_interrupted():
        files.write(report, partial(pp_tnep.write_report, expanded, cost_unit=given["cost_unit"], appraisal=table))
    files.close()
    return Exit.INTERRUPTED if was_interrupted() else Exit.OK


def compare(given: Arguments, terminal: Terminal) -> Exit:
    sources, outputs, report = named_plans(given["results"]), list(given["outputs"] or ()), given["report"]
    check_outputs(outputs, list(sources.values()), SHEET_SUFFIXES)
    if report is not None:
        check_report(report)
    comparison = pp_tnep.compare(
        {name: checked_result(read_grid(source), source) for name, source in sources.items()},
        -1 if given["stage"] is None else given["stage"],
        operation=given["operation"],
        workers=1 if given["workers"] is None else given["workers"],
        progress=given["progress"],
    )
    projects = comparison.projects.set_index(comparison.routes, append=True)
    tables = {"totals": comparison.totals.rename_axis("figure"), "projects": projects}
    sheets = {name: table.reset_index(allow_duplicates=True) for name, table in tables.items()}
    files, terminal.record["written"] = Outputs(terminal), []
    files.save(outputs, partial(write_tables, sheets))
    show_comparison(terminal, comparison, given["cost_unit"])
    if report is not None and not was_interrupted():
        files.write(report, partial(pp_tnep.write_comparison, comparison, cost_unit=given["cost_unit"]))
    files.close()
    return Exit.INTERRUPTED if was_interrupted() else Exit.OK


def validate(given: Arguments, terminal: Terminal) -> Exit:
    study = _study(given, study_document(given), terminal, series=False)
    if study.options.keys() & {"stages", "scenarios", "profiles", "futures"}:
        logger.warning("the grid is checked as it stands: stages, scenarios and profiles are checked on a saved plan")
    return Exit.OK if _check_ac(terminal, given, study.net, study, outages=True).ok else Exit.FAILS_IN_AC


def convert(given: Arguments, terminal: Terminal) -> Exit:
    target, extras = given["target"], [name for name in _EXTRAS if given[name]]
    for name in extras:
        if Path(target).suffix.lower() not in _EXTRAS[name]:
            raise InputError(f"--{name.replace('_', '-')} needs a target that ends in {' or '.join(_EXTRAS[name])}")
    study = _study(given, study_document(given), terminal, [target], series=False)
    if study.options:
        logger.warning("%s holds the grid and its candidates, not the study's %s", target, ", ".join(study.options))
    if extras:
        expanded = checked_result(study.net, given["case"])
        year = pp_tnep.operate(expanded) if given["operation"] else None
        worth = pp_tnep.appraise(expanded) if given["appraisal"] else None
        write_plan(
            expanded, target, operation=year, appraisal=worth, whole_grid=given["whole_grid"] or year is not None
        )
    else:
        write_output(study.net, target)
    terminal.record["written"] = [target]
    terminal.say(f"Wrote {target}")
    return Exit.OK


def cases(given: Arguments, terminal: Terminal) -> Exit:
    nets = {make: make() for make in dict.fromkeys(make for make, _ in BUILT_IN.values())}
    terminal.record["cases"] = rows = [
        {
            "name": name,
            "buses": len(nets[make].bus),
            "candidates": len(nets[make].tnep_candidate),
            "stages": len(stages()) if stages else 1,
            "load_mw": round(nets[make].load["p_mw"].sum()),
        }
        for name, (make, stages) in BUILT_IN.items()
    ]
    headers = ["Case", "Buses", "Candidates", "Stages", "Load, MW"]
    terminal.table(headers, [list(row.values()) for row in rows], left={"Case"})
    return Exit.OK


def _study(
    given: Arguments, document: dict[str, Any], terminal: Terminal, outputs: Sequence[str] = (), *, series: bool = True
) -> Study:
    """Read the study's files, once it is known that the results can be written."""
    case = given["case"]
    check_outputs(outputs, input_files(case, document))
    study = build_study(document, case if case.lower().endswith(".toml") else "the command line", series=series)
    terminal.places = places(given, document)
    return study


def _check_ac(
    terminal: Terminal, given: Arguments, net: pp.pandapowerNet, study: Study, *, outages: bool
) -> pp_tnep.AcReport:
    keywords = {"adjust": given["adjust"]}
    if outages and "n_minus_1" in study.options:
        keywords["n_minus_1"] = study.options["n_minus_1"]
    if not isinstance(study.options.get("ac", False), bool):
        keywords["options"] = study.options["ac"]
    report = pp_tnep.validate_ac(net, **keywords)
    if terminal.as_json:
        terminal.record["ac"] = report.to_dict()
    terminal.say(str(report).replace("plan with ac=True", "plan with --ac"))
    return report


_COMMANDS = {command.__name__: command for command in (plan, suggest, appraise, compare, validate, convert, cases)}

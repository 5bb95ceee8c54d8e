"""The manual's lists of verdicts. `python -m tests.tables.verdict_page` writes them into the page."""

from pathlib import Path

from pp_tnep.tables.checks.verdicts import OPTIONS, TABLES

PAGE = Path(__file__).parents[2] / "docs/networks.md"
_MARK = "<!-- python -m tests.tables.verdict_page writes the rest of this page -->\n"
_WORDS = {"modelled": "modelled", "ac": "AC only", "irrelevant": "no effect", "warned": "warning", "refused": "error"}


def _row(verdict, *first):
    names = "all" if verdict.names == "*" else ", ".join(f"`{name}`" for name in verdict.names.split())
    remark = f"if `{verdict.only_if}`: " * bool(verdict.only_if) + verdict.remark
    return "| " + " | ".join([*first, names, _WORDS[verdict.kind], remark]) + " |"


def page():
    alike = {}
    for name, verdicts in TABLES.items():
        alike.setdefault(verdicts, []).append(f"`{name}`")
    lines = ["", "| Table | Columns | Verdict | Remark |", "|---|---|---|---|"]
    for verdicts, names in alike.items():
        lines += [_row(verdict, ", ".join(names) * (k == 0)) for k, verdict in enumerate(verdicts)]
    lines += ["", "These are the options of `net.user_pf_options`. Any other is warned of.", ""]
    lines += ["| Options | Verdict | Remark |", "|---|---|---|", *map(_row, OPTIONS), ""]
    return PAGE.read_text(encoding="utf-8").partition(_MARK)[0] + _MARK + "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_tnep.converters.matpower import m_syntax
from pp_tnep.converters.matpower.m_evaluate import evaluate
from pp_tnep.converters.matpower.m_nodes import ScriptError

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=60)
WORDS = [
    *"ab[]{}(),;:'+-*/^~&=01%. \n",
    "==",
    "2.5",
    "1e308",
    "NaN",
    "'x'",
    "...",
    "end",
    "if ",
    "zeros",
    "size",
    "find",
]


def value_of(text, name="a"):
    return evaluate(text)[0][name].values.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = [1 2; 3 4]", [[1, 2], [3, 4]]),
        ("a = [1, 2,\n3,4\n];", [[1, 2], [3, 4]]),
        ("a = [1 2 % not the end ];\n3 4];", [[1, 2], [3, 4]]),
        ("a = [1 ... and on;\n 2];", [[1, 2]]),
        ("% a = 5;\na = 7;\n% a = 9;", [[7]]),
        ("a = 1;\n%{\na = 2;\n  %{\n  %}\na = 3;\n%}\n", [[1]]),
        ("%{ is a plain comment with text after it\na = 1", [[1]]),
        ("a = [1 -2, 3 - 4, 5-6, 7 + 8 +9];", [[1, -2, -1, -1, 15, 9]]),
        ("a = [50/4 6/sqrt(4) -2^2 2^-1 2^3^2 2^-1^2 (1 -2)];", [[12.5, 3, -4, 0.5, 64, 0.25, -1]]),
        ("a = [1e3 1D2 .5 5. +1E-1 -Inf];", [[1000, 100, 0.5, 5, 0.1, -np.inf]]),
        ("a = [];", []),
        ("a = [1 2]';", [[1], [2]]),
        ("a = {'50% of; it]'; 'it''s'; \"é\"};", [["50% of; it]"], ["it's"], ["é"]]),
        ("a = ['x' 'y' 3; 'long' '' 4];", [["x", "y", 3], ["long", "", 4]]),
        ("a = [1 2; 3 4]; a(:, 2) = a(:, 2) / 2; a(end, 1) = 9;", [[1, 1], [9, 2]]),
        ("a = [1 2]; b = a; b(1) = 5;", [[1, 2]]),
        ("a = [1 2; 3 4; 5 6]; a(a(:, 1) == 3, :) = [];", [[1, 2], [5, 6]]),
        ("a = [1 2]; a = [a; 3 4]; a(end + 1, :) = 5:6;", [[1, 2], [3, 4], [5, 6]]),
        ("a = [1; Inf]; k = find(isinf(a) & ~isnan(a)); a(k) = size(a, 1);", [[1], [2]]),
        ("a = 1; on = 0;\nif on\n a = 2;\nelseif a > 0, a = 3;\nelse\n a = 4;\nend", [[3]]),
        (
            "[~, PV, ...\n REF] = idx_bus; define_constants; a = [REF ANGMIN PF PMIN APF NCOST];",
            [[3, 12, 14, 10, 21, 4]],
        ),
        ("function s = f(x)\na = 1;\nreturn;\na = 2;\nend", [[1]]),
        ("function s = f\na = 1;\nend\nfunction g\na = 2;\nend", [[1]]),
    ],
)
def test_reads_what_matlab_would(text, expected):
    assert value_of(text) == expected


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("a = 1;\nsystem('touch x');", 2, "never run"),
        ("a = 1;\n\nb = eval('2');", 3, "'eval'"),
        ("a = 1;\nfor k = 1:3\nend", 2, "'for'"),
        ("a = [1 2\n3\n4 5];", 2, "1 values"),
        ("a = [\n" + "1 2\n" * 20 + "1 2 3\n" + "1 2\n" * 20 + "];", 22, "3 values"),
        ("a = [1 2\n3 x];", 2, "'x'"),
        ("a = [1,,2];", 1, "unexpected"),
        ("a = [1.2.3];", 1, "unexpected"),
        ("\na = [1 2\n3 4\n", 2, "never closed"),
        ("a = [1 2\nb = [3];", 2, "line 1 has no closing"),
        ("a = 'x;\n", 1, "quote"),
        ("a = 1;\n%{\nb = 2;", 2, "block comment"),
        ("a = 1;\nif a\nb = 2;", 2, "no 'end'"),
        ("a = [1 2];\nb = a(1, 3);", 2, "outside"),
        ("a = [1 2];\nb = a * a;", 2, "matrix algebra"),
        ("mpc.bus = 1;\nmpc = 2;", 2, "as a whole"),
        ("a = " + "(" * 5000, 1, "nested"),
        ("a = " + "-" * 5000 + "1", 1, "nested"),
        ("a = 1:1e12;", 1, "limit"),
        ("a = zeros(1e6, 1e6);", 1, "limit"),
        ("a = 1;\na(2e9, 2e9) = 1;", 2, "limit"),
        ("a = 1; " + "a = [a a]; " * 60, 1, "limit"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refuses_by_line(text, line, cause):
    with pytest.raises(ScriptError, match=cause) as caught:
        evaluate(text)
    assert caught.value.line == line


def test_a_long_sum_does_not_nest():
    assert value_of("a = " + "1 + " * 3000 + "1") == [[3001]]


def test_rows_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(m_syntax, "MAX_ROWS", 30)
    with pytest.raises(ScriptError, match="more than 30 rows"):
        evaluate("a = [\n" + "1 2;\n" * 31 + "];")


def test_column_names_belong_to_the_table_below_them():
    variables, _ = evaluate("%column_names% p q\na = [1 2];\n%column_names% r\n% b = [\n% 1];\nc = [1];\nd = 2;")
    assert [field.column_names for field in variables.values()] == [("p", "q"), None, None]


@SEEDED
@given(st.integers(1, 40), st.integers(1, 5), st.integers(0, 2**32), st.booleans())
def test_any_layout_of_the_same_numbers_reads_the_same(height, width, seed, uniform):
    random = np.random.default_rng(seed)
    numbers = np.round(random.normal(size=(height, width)) * 10.0 ** random.integers(-3, 5, (height, width)), 4)

    def picker(*options):
        options = [random.choice(options)] if uniform else options
        return lambda: str(random.choice(options))

    spelling = picker("{!r}", "{:.17e}", "{:+.17E}", "{:.4f}", "({!r})", "{!r}*2/2")
    between = picker(" ", "\t", ",", " , ", "\xa0", " ...\n ", ", ... 7;]\n")
    row_end = picker(";", "\n", ";\n", " ; % ]; 'x\n", "\n\n% 1 2\n", ";\n%{\n9 9\n%}\n", ",\n")
    rows = [
        "".join((between() if k else "") + spelling().format(x) for k, x in enumerate(row)) for row in numbers.tolist()
    ]
    text = picker("a=[", "a = [ % [\n", "a = ...\n[\n")() + "".join(row + row_end() for row in rows) + "]"
    assert value_of(text) == numbers.tolist()


@settings(SEEDED, max_examples=200)
@given(st.lists(st.sampled_from(WORDS), max_size=12))
def test_any_statement_is_worked_out_or_refused_by_line(words):
    for start in ("b = ", "b(", "a(", "b = a(", ""):
        try:
            variables, _ = evaluate("a = [1 2; 3 4]; b = {'t'};\n" + start + "".join(words))
        except ScriptError as error:
            assert 2 <= error.line <= 3 + words.count("\n")
        else:
            assert all(field.values.ndim == 2 for field in variables.values())

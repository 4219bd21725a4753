"""The MATLAB subset gives MATLAB's values, and everything else is refused by line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.matlab import interpreter, run_file, scanner

M = "m = [1 2 3; 4 5 6];\n"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2, 3 +4]", [[-1, 3, 4]]),
        ("x = [1 + 2 -3]", [[3, -3]]),
        ("a = 2; x = [a (3) (a -1)]", [[2, 3, 1]]),
        ("x = [1, 2,\n 3 4 % not ] yet\n]", [[1, 2], [3, 4]]),
        ("x = [1 ... ] ignored\n 2; 3 4]", [[1, 2], [3, 4]]),
        ("x = [1 2\n%{\n3 4\n%{\n%}\n5 6\n%}\n7 8]", [[1, 2], [7, 8]]),
        ("x = [1d2 .5 5. -Inf inf]", [[100, 0.5, 5, -np.inf, np.inf]]),
        ("x = [12/sqrt(9) 1; 2 3]", [[4, 1], [2, 3]]),
        ("x = [-2^2, 2^-1, 2^3^2, 8/2/2, 1+2*3, 1./[2 4]]", [[-4, 0.5, 64, 2, 7, 0.5, 0.25]]),
        ("x = [1:2+1, 5:-2:1, 3:1]", [[1, 2, 3, 5, 3, 1]]),
        ("x = size(0:0.1:0.3)", [[1, 4]]),
        ("x = [1 2]'", [[1], [2]]),
        ("x = [true + true, ~2, 1 < 2 & 3 == 4]", [[2, 0, 0]]),
        (M + "x = m(end, [1 end])", [[4, 6]]),
        (M + "x = m * m'", [[14, 32], [32, 77]]),
        (M + "x = m(2:3)", [[4, 2]]),
        (M + "x = m(m > 2)", [[4], [5], [3], [6]]),
        (M + "x = m(find(m(:, 1) > 1), 2:end)", [[5, 6]]),
        (M + "x = m; m(1, 1) = 9;", [[1, 2, 3], [4, 5, 6]]),
        (M + "m(:, [1 3]) = m(:, [3 1]) * 2; x = m", [[6, 2, 2], [12, 5, 8]]),
        (M + "m(end + 1, 2:3) = [7; 8]; x = m", [[1, 2, 3], [4, 5, 6], [0, 7, 8]]),
        (M + "m(1, :) = []; m(:, 2) = []; x = m", [[4, 6]]),
        (M + "x = [m(:, 1) zeros(size(m, 1), 1); max(7, [1 9])]", [[1, 0], [4, 0], [7, 9]]),
        ("s.a.b = 1; t = s; s.a.b = 2; x = [t.a.b s.a.b]", [[1, 2]]),
        ("x = 1; if 0, x = unknown(3); elseif x > 0, x = 2; else, x = 3; end", [[2]]),
        ("x = 1; if [1 0]\n x = 2;\nend", [[1]]),
        ("x = 1; if x || unknown\n return\nend\nx = 2", [[1]]),
        ("define_constants; x = [PD PMAX BR_STATUS REF NCOST ANGMIN]", [[3, 9, 11, 3, 4, 12]]),
        ("[a, b, c, d, e, f, g, h, i, j, k, x] = idx_brch;", [[14]]),
        ("function x = case-1()\nx = 1;\nend\n% done", [[1]]),
    ],
)
def test_values(source, expected):
    assert run_file(source, "f.m")["x"].tolist() == expected


def test_text():
    values = run_file("a = {'x; y', 'it''s 5%' % 'no'\n '}'}; b = {\"q\", ['r' 's']};", "f.m")
    assert values == {"a": ["x; y", "it's 5%", "}"], "b": ["q", "rs"]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("for k = 1:3\nend", "'for' is not supported"),
        ("m = scale_load(2, m);", "'scale_load' is neither"),
        ("eval('m = 0')", "commands are not supported"),
        ("m(:, PD) = 0;", "'PD' is neither"),
        ("m += 1;", "expected a value"),
        ("x = m / m;", "matrix algebra"),
        ("x = m * m;", "cannot multiply 2-by-3 by 2-by-3"),
        ("x = ones(4000) * ones(4000);", "limit of 20,000,000"),
        ("x = m + [1 2];", "cannot combine 2-by-3 with 1-by-2"),
        ("x = m(3, 1);", "subscript 3 is outside"),
        ("m(0, 1) = 1;", "subscript 0 is outside"),
        ("m(:, 1) = [1 2 3];", "do not fit"),
        ("x = sqrt(-1);", "no real number"),
        ("x = [2i];", "found 'i'"),
        ("x = [1,,2];", "expected a value"),
        ("x = [1 2 0,5 0,2 1\n1 3 0,1 0,4 1];", "decimal commas"),
        ("x = [1 2\n3 4 5\n6 7 8];", "2 columns where others have 3"),
        ("x = [1 2\n3 4", "cut short"),
        ("x = [1 2\ny = [3 4];", "no closing ]"),
        ("x = 'abc", "quote is not closed"),
        ("%{\nx = 1;", "never closed"),
        ("if 1\nx = 1;", "no matching 'end'"),
        ("end\nx = 1;", "belongs to no 'if'"),
        ("x = 1:1e12;", "limit of 1,000,000"),
        ("x = zeros(1e6);", "limit of 20,000,000"),
        ("x = (1:1e5) + (1:1e5)';", "limit of 20,000,000"),
        ("m(1e6, 1e6) = 1;", "limit of 20,000,000"),
        ("x = " + "(" * 99, "limit of 32"),
        ("x = " + "-" * 99, "limit of 32"),
        ("x = " + "[1:2*" * 99, "limit of 32"),
        ("if 1," * 99, "limit of 32"),
        ("x" + ".a" * 99 + " = 1", "limit of 32"),
    ],
)
def test_refusals_name_the_line(source, message):
    with pytest.raises(InputError, match=f"f.m, line 2: .*{message}"):
        run_file(M + source, "f.m")


def test_total_work_is_limited(monkeypatch):
    monkeypatch.setattr(interpreter, "MAX_COMPUTED", 1000)
    with pytest.raises(InputError, match=r"line 11: .*limit of 1,000 numbers"):
        run_file("x = 1:100;\n" * 20, "f.m")
    monkeypatch.setattr(scanner, "MAX_TERMS", 50)
    with pytest.raises(InputError, match="limit of 50 terms"):
        run_file("x = 1" + "+1" * 50, "f.m")


def test_a_long_sum_is_not_nesting():
    assert run_file("x = 1" + "+1" * 2000, "f.m")["x"] == 2001


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=4),
    between=st.sampled_from([" ", "\t", ",", " , ", " ...\n "]),
    after=st.sampled_from([";", "\n", ";\n\n", "; % a ] b\n"]),
    cell=st.sampled_from(["{!r}", "{:+.17e}", "({!r})", "{!r}*1"]),
)
def test_a_matrix_reads_exactly_in_any_layout(rows, between, after, cell):
    body = after.join(between.join(map(cell.format, row)) for row in rows)
    assert np.array_equal(run_file(f"x = [{body}];", "f.m")["x"], rows)

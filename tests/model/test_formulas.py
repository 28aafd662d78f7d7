import math

import pytest

import pyomoed as oed
from pyomoed.model.formulas import TextFormula


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x^2", 19),
        ("-x**2", -9),
        ("2^3^2", 512),
        ("(\u22121)/x \u00d7 6", -2),
        ("1.e-3 * .5E+3", 0.5),
        ("monod(x, 1) + inhibition(x, 1)", 1),
        ("MAX(0, min(x, 2))", 2),
        ("exp(ln(x)) + sqrt(abs(-4))", 5),
        ("lambda * \u00b5_max", 14),
        ("  x\n + 1", 4),
        (math.pi, math.pi),
    ],
)
def test_values(text, expected):
    assert TextFormula(text, "It")({"x": 3.0, "lambda": 2.0, "\u00b5_max": 7.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print('x')", "not arithmetic"),
        ("print(1)", "no function"),
        ("x.real", "not valid"),
        ("x[0]", "not arithmetic"),
        ("x if x else 1", "not valid"),
        ("2 x", "not valid"),
        ("2(x + 1)", "every product"),
        ("x(1 + x)", "product needs"),
        ("x // 2", "not valid"),
        ("0x10", "not valid"),
        ("0,5", "decimal mark"),
        ("(x + 1", "do not match"),
        ("monod(x)", "in place of 2"),
        ("", "not valid"),
        ("1e999", "too large"),
        ("x+" * 1000 + "x", "2000 characters"),
        ("(" * 31 + "x" + ")" * 31, "30 nested"),
        ("-" * 1900 + "x", "100 chained"),
        ("x+" * 900 + "x", "100 chained"),
        (math.nan, "finite"),
        (None, "number or text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_not_arithmetic_is_refused(text, message):
    with pytest.raises(oed.ModelError, match=message):
        TextFormula(text, "It")


@pytest.mark.parametrize("text", ["9^9^9^9", "(-8)^0.5", "log(0)", "1/0", "1e308 * 10"])
def test_no_silent_infinity_or_complex_number(text):
    with pytest.raises(oed.ModelError, match=r"no finite value|divides by zero"):
        TextFormula(text, "It")({})

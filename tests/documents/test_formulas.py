"""The grammar of formulas, against Python's arithmetic and the values of ROOT 6.40."""

import math

import numpy as np
import pytest

from pyhf_gvm import InputError
from pyhf_gvm.documents import formulas
from pyhf_gvm.likelihood.derived import Derived, DerivedAtPoints
from pyhf_gvm.likelihood.matrices import Symmetric

X, Y = 3.0, 2.0
VALUES = {
    # From RooFormulaVar.
    "-x^2": -9,
    "y^x^y": 512,
    "x**y**x": 6561,
    "y^-x": 0.125,
    "x^-y^y": 1 / 81,
    "x/y^2": 0.75,
    "-2^2+x": -1,
    "x*-y^2": -12,
    "x--y": 5,
    "x*3/2": 4.5,
    "x^2.5e-1": 3**0.25,
    "x+2^3/3": 3 + 8 / 3,
    "TMath::Power(x,y)": 9,
    "1-0.1*x": 0.7,
    "x/y/4": 0.375,
    "x-y-1": 0,
    **{f"{name}(x/7)": getattr(math, name)(3 / 7) for name in ("sqrt", "exp", "log", "log10")},
    **{f"{name}(x/y/4)": getattr(math, name)(0.375) for name in ("sin", "cos", "tan", "tanh")},
    **{
        f"{name}(y/x)": getattr(math, name)(2 / 3)
        for name in ("asin", "acos", "atan", "sinh", "cosh")
    },
    "abs(y-x) + min(x, y)*max(x, `y`) + TMath::Pi()": 7 + math.pi,
}


@pytest.mark.parametrize("text", VALUES)
def test_value_and_derivatives(text):
    term, step = formulas.parse(text), 1e-5
    assert term.evaluate(np, {"x": X, "y": Y}.get) == pytest.approx(VALUES[text], rel=1e-12)
    derived = Derived.of([term], {"x": 0, "y": 1})
    x = np.array([X, Y]) + step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    found, inputs, hessian = DerivedAtPoints(derived, x), derived.links[1], Symmetric.zeros(2)
    DerivedAtPoints(derived, x[:1]).add_curvature(np.ones((1, 1)), hessian)
    slopes, bends = (
        (own[1:3] - own[3:])[inputs] / (2 * step) for own in (found.values[0], found.slopes.T)
    )
    np.testing.assert_allclose(found.slopes[:, 0], slopes, 1e-6, 1e-7)
    np.testing.assert_allclose(hessian.shared[0][np.ix_(inputs, inputs)], bends, 1e-6, 1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/2*x", "ROOT rounds to 0"),
        ("x^(1/2)", r"Write 1\./2"),
        ("x+010", "octal"),
        ("x>0", "unexpected '>'"),
        ("x[1]", r"unexpected '\['"),
        ("x y", "unexpected 'y'"),
        ("(x", "ends too early"),
        ("", "ends too early"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected"),
        ("sqrt(x, y)", "2 arguments"),
        ("x*log(0)", "infinite"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("x+" * 60_000 + "x", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        formulas.parse(text)


def test_substitution_keeps_the_precedence():
    text = formulas.substituted("2*f^2 - g", {"f": "x+1", "g": "`a b`"}.get)
    assert formulas.parse(text).evaluate(np, {"x": 1.0, "a b": 3.0}.get) == 5

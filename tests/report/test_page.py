"""The page's HTML helper and its mathematics."""

from xml.etree import ElementTree

import pytest
import sympy
from sympy.abc import a, b, c, x

from jaxepi.display.markup import Html, table, tag
from jaxepi.display.table import Table
from jaxepi.notation import mathml

HOSTILE = "\"'></td><script>alert(1)</script>&amp;"
# How each element reads as a formula, with its children in the braces.
READINGS = {"mfrac": "(({})/({}))", "msup": "(({})**({}))", "msqrt": "sqrt({})"}


def test_text_stays_text():
    shown = tag("div", [HOSTILE, table(Table([HOSTILE], [[HOSTILE]]), HOSTILE)], title=HOSTILE)
    root = ElementTree.fromstring(shown)
    assert list(root.itertext()) == [HOSTILE] * 4
    assert root.attrib == {"title": HOSTILE}


def test_markup_joined_to_text_is_not_trusted():
    assert tag("p", Html("<b>") + "<i>") == "<p>&lt;b&gt;&lt;i&gt;</p>"


def test_characters_that_reorder_text_are_spelled_out():
    assert tag("p", "a\u202eb\nc") == "<p>a\\u202eb\nc</p>"


def test_cells_are_formatted_as_in_the_terminal():
    root = ElementTree.fromstring(table(Table("pqr", [[0.5, True, float("nan")]], {"p": ".0%"})))
    assert [cell.text for cell in root.iter("td")] == ["50%", "yes", "-"]


def read(element):
    parts = [read(child) for child in element]
    if element.tag in READINGS:
        return READINGS[element.tag].format(*parts)
    text = "*" if element.tag == "mspace" else element.text or ""
    return text.replace("−", "-").replace("×", "*").replace("·", "*") + "".join(parts)


LONG = sum(x**k * (-a) ** k / (b + k) for k in range(1, 9))


@pytest.mark.parametrize(
    "expression",
    [
        a - (b - c) * x,
        sympy.Mul(-1, a + b, evaluate=False) + c,
        -2 * a / (3 * b * (1 - c) ** 2),
        (a * b) ** x + (a / b) ** -x + (-2) ** x + (a**b) ** c,
        sympy.Rational(1, 3) ** x - sympy.Rational(27, 625) * a - sympy.Rational(2, 10**9) * b,
        1 / sympy.sqrt(a + b) - sympy.exp(-a * x) - 1,
        c - b * LONG,
    ],
    ids=str,
)
def test_mathml_reads_back_as_the_same_value(expression, arranged):
    root = ElementTree.fromstring(tag("mrow", mathml.Printer().pieces(arranged(expression))))
    point = {a: 0.3, b: 1.7, c: 0.4, x: 3}
    shown = float(sympy.sympify(read(root)).subs(point))
    assert shown == pytest.approx(float(expression.subs(point)), rel=1e-12)


def test_a_long_bracket_can_break_between_its_terms(arranged):
    assert len(mathml.Printer().pieces(arranged(b * LONG))) == 8


@pytest.mark.parametrize(
    ("name", "parts"),
    [("beta1", ["β", "1"]), ("gamma_A", ["γ", "A"]), ("Lambda", ["Λ"]), ("_x", ["_x"])],
)
def test_names(name, parts):
    assert list(ElementTree.fromstring(mathml.Printer().name(name)).itertext()) == parts


def test_distinct_names_look_distinct(arranged):
    names = ["beta1", "beta_1", "β1", "epsilon", "ε", "gamma"]
    printer = mathml.Printer(names)
    root = ElementTree.fromstring(printer.whole(arranged(sympy.Add(*sympy.symbols(names)))))
    typed = {element.text for element in root.iter("mi") if element.get("class") == "typed"}
    assert typed == {"beta1", "beta_1", "epsilon"}
    assert len(set(map(printer.name, names))) == len(names)

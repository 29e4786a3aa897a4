"""Printed formulas keep the author's order, and their value."""

import random

import numpy as np
import pytest

import jaxepi
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.parser import parse
from jaxepi.model.equations import right_sides
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.plain import plain


def sides(model):
    return {x: plain(f) for x, f in right_sides(model.structure, model.parameters).items()}


def test_the_order_and_grouping_are_the_authors():
    model = jaxepi.load("seqiahr")
    infection = "(1 - n1) * beta * S * (I + eta * A) / N"
    assert sides(model)["E"] == f"{infection} - (sigma + tau + mu) * E"
    assert r"- (\sigma + \tau + \mu) E" in jaxepi.derive(model, seconds=0).latex()
    found = jaxepi.derive(jaxepi.load("sir"))
    assert found.latex(found.equations["S"]) == r"- \frac{(1 - u) \beta S I}{N}"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a - (b - c)", "a - (b - c)"),
        ("-a * b + 2 * 3", r"- a b + 2 \cdot 3"),
        ("a * -b", "a (- b)"),
        ("(-a) ^ 2 - -b", "(- a)^{2} + b"),
        ("(a ^ b) ^ c / 1e-9", r"\frac{(a^{b})^{c}}{10^{-9}}"),
        ("2 * (1 / 3)", r"2 \cdot \frac{1}{3}"),
    ],
)
def test_brackets_and_signs(text, latex):
    assert Notation("abc")(parse(text, "abc")) == latex


def random_rate(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "p", "(1 - p)", "2", "0.5", "-a", "-3"])
    x, y = (random_rate(rng, rng.randrange(depth)) for _ in range(2))
    forms = ["({} + {})", "({} - {})", "{} * {}", "{} / (3 + ({})^2)", "-({} * {})"]
    return rng.choice(forms).format(x, y)


@pytest.mark.parametrize("seed", range(20))
def test_gathered_equations_keep_their_value(seed, model_from):
    rng, flows = random.Random(seed), []
    for _ in range(8):
        source, target = rng.sample(["X", "Y", ""], 2)
        factor = rng.choice(["", f" * {source or 1}", f" * {source or 1} / b", " * X * Y"])
        rate = random_rate(rng, 3) + factor
        flows += [f"{source} -> {target}: {share} * {rate}" for share in ("p", "(1 - p)")]
    values = {"a": 0.7, "b": 1.9, "p": 0.3, "X": 1.3, "Y": 2.3}
    model = model_from(f"""
        flows = {flows}
        initial = {{ X = 1, Y = 1 }}
        parameters = {{ a = 1, b = 1, p = 1 }}
    """)
    change = dict.fromkeys(["X", "Y", None], 0.0)
    for flow in model.structure.flows:
        rate = constant_value(flow.rate, values)
        source, target = flow.links[0].names
        change[source] -= rate
        change[target] += rate
    for name, text in sides(model).items():
        np.testing.assert_allclose(
            constant_value(parse(text, values), values), change[name], 1e-12, 1e-12
        )


def test_arrays_are_printed_by_label(model_from):
    model = model_from("""
        flows = ["S -> D: S * (C @ S) * S[old] * k", "-> S: previous(S, age)"]
        strata.age = ["young", "old"]
        initial = { S = [1, 2], D = 0 }
        parameters = { C = [[1, 2], [3, 4]], k = 1 }
    """)
    rate = "S * (C @ S) * S[old] * k"
    assert sides(model) == {"S": f"previous(S, age) - {rate}", "D": f"sum({rate}, age)"}

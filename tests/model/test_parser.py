import math
import random

import pytest

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.parser import parse
from jaxepi.expressions.tree import Apply, Name, Number, Time
from jaxepi.limits import MAX_EXPRESSION_NESTING
from jaxepi.text.suggest import suggest

NAMES = ["a", "b", "S", "I", "β", "μ", "φ", "ε", "β1", "lambda", "gamma", "flux", "Δ"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("10 - 3 - 2", 5),
        ("24 / 4 / 3", 2),
        ("24 / 4 * 3", 18),
        ("2^3^2", 512),
        ("2**3**2", 512),
        ("-2^2", -4),
        ("(-2)^2", 4),
        ("2^-1 * 4", 2),
        ("2 * - - 3", 6),
        (".5 + 1. + 1e-1 + 1_000", 1001.6),
        ("cos(pi) + log(e)", 0),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("sqrt(abs(-16)) + exp(0) + tanh(0) + sin(0)", 5),
        ("step(0) + 2 * step(-0.1)", 1),
        ("piecewise(0, 5, 1, 6, 2, 7)", 5),
        ("piecewise(1, 5, 1, 6, 2, 7)", 6),
        ("piecewise(9, 5, 1, 6, 2, 7)", 7),
        ("interpolate(-1, 0, 2, 4, 10)", 2),
        ("interpolate(1, 0, 2, 4, 10)", 4),
        ("interpolate(9, 0, 2, 4, 10)", 10),
        ("1.5 × 10⁻³", 0.0015),
        ("2·10³", 2000),
        ("1e−2", 0.01),
        ("1/½", 2),
    ],
)
def test_value(text, value):
    assert constant_value(parse(text, []), {}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("pasted", "typed"),
    [
        ("a − b – S — I ‐ a", "a - b - S - I - a"),
        ("a × b · S ⋅ I ∗ a", "a * b * S * I * a"),
        ("a ÷ b ∕ S", "a / b / S"),
        ("a\u00a0+\u2009b\u200b\u202f+ S", "a + b + S"),
        ("S² + I⁻¹ + aᵇ", "S^2 + I^-1 + a^b"),
        ("ﬂux", "flux"),
        ("𝛽 * 𝑆 * 𝐼", "β * S * I"),
        ("\u00b5 + ϕ + ϵ + \u2206", "μ + φ + ε + Δ"),
        ("β₁", "β1"),
    ],
)
def test_pasted_text_means_the_same_as_typed(pasted, typed):
    assert parse(pasted, NAMES) == parse(typed, NAMES)


def test_users_names_win():
    assert parse("t", []) == Time()
    assert parse("pi", []) == Number(math.pi)
    for name in ("t", "pi", "e", "lambda", "None", "inf"):
        assert parse(name, [name]) == Name(name)
    assert parse("exp(exp)", ["exp"]) == Apply("exp", (Name("exp"),))


def test_long_sums_stay_shallow():
    tree = parse("a" + " - b + a * b" * 2000, NAMES)
    assert len(tree.arguments) == 4001
    assert constant_value(tree, {"a": 3.0, "b": 1.0}) == 4003


def test_the_deepest_tree_can_be_hashed_compared_and_evaluated():
    text = "abs(" * (MAX_EXPRESSION_NESTING - 1) + "a" + ")" * (MAX_EXPRESSION_NESTING - 1)
    assert len({parse(text, NAMES), parse(text, NAMES)}) == 1
    assert constant_value(parse(text, NAMES), {"a": -2.0}) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("gama", "unknown name 'gama'. Did you mean 'gamma'?"),
        ("beta", "Did you mean 'β'?"),
        ("βSI", "Did you mean 'β * S * I'?"),
        ("2a", "write '2 * a'"),
        ("β S", "write 'β * S'"),
        ("(a)(b)", "operator is missing"),
        ("a(1 - b)", "write 'a * (...)'"),
        ("(a", "never closed"),
        ("a)", "no matching"),
        ("a +", "missing after '+'"),
        ("a * / b", "missing before '/'"),
        ("0,5", "not 0,5"),
        ("0·5", "decimal point or a product"),
        ("1e999", "too large"),
        ("NaN", "not a finite number"),
        ("exp", "exp(...)"),
        ("ln(a)", "Did you mean 'log'?"),
        ("__import__(a)", "unknown function"),
        ("np.exp(a)", "not Python"),
        ("[a]", "round brackets"),
        ("t > 3", "step(t - 30)"),
        ("a \u00ad b", "SOFT HYPHEN"),
        ("exp(a, b)", "one argument"),
        ("min(a)", "two or more"),
        ("piecewise(t, 1, 2, 3, 4)", "even number"),
        ("interpolate(t, 1, 2)", "at least five"),
        pytest.param("(" * 9999 + "a" + ")" * 9999, "nested", id="brackets"),
        pytest.param("a^" * 9999 + "a", "nested", id="powers"),
        pytest.param("a/" * 9999 + "a", "nested", id="quotients"),
        pytest.param("a+" * 99999 + "a", "longer than", id="length"),
    ],
)
def test_error(text, message):
    with pytest.raises(ModelError) as caught:
        parse(text, NAMES)
    assert message in str(caught.value)


def random_tree(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice([Time(), Name(rng.choice(NAMES)), Number(10 ** rng.uniform(-9, 9))])
    function, count = rng.choice(
        [("+", 2), ("+", 3), ("*", 3), ("/", 2), ("^", 2), ("neg", 1), ("exp", 1), ("min", 3)]
    )
    arguments = tuple(random_tree(rng, depth - 1) for _ in range(count))
    if function == "neg" and isinstance(arguments[0], Number):
        return arguments[0]
    return Apply(function, arguments)


def printed(tree, least=0):
    """With only the brackets that precedence needs."""
    match tree:
        case Time():
            return "t"
        case Name(name):
            return name
        case Number(value):
            return repr(value)
        case Apply("+", terms):
            rank, text = 1, " + ".join(printed(term, 2) for term in terms)
        case Apply("*", factors):
            rank, text = 2, " * ".join(printed(factor, 3) for factor in factors)
        case Apply("/", (top, bottom)):
            rank, text = 2, f"{printed(top, 2)} / {printed(bottom, 3)}"
        case Apply("neg", (operand,)):
            rank, text = 3, f"-{printed(operand, 4)}"
        case Apply("^", (base, power)):
            rank, text = 4, f"{printed(base, 5)}^{printed(power, 3)}"
        case Apply(function, arguments):
            return f"{function}({', '.join(map(printed, arguments))})"
    return text if rank >= least else f"({text})"


def test_random_trees_survive_printing_and_parsing():
    rng = random.Random(0)
    for _ in range(400):
        tree = random_tree(rng, 5)
        assert parse(printed(tree), NAMES) == tree


def test_random_text_is_a_finite_value_or_a_model_error():
    rng = random.Random(1)
    pieces = [*"+-*/^(),. 0129²⁻½·", "a", "exp(", "log(", "min(", "1e308", "step("]
    values = []
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 7)))
        try:
            values.append(constant_value(parse(text, NAMES), {"a": -1.5}))
        except ModelError:
            continue
    assert len(values) > 100
    assert all(math.isfinite(value) for value in values)


def test_suggest():
    assert suggest("bta", ["gamma", "beta"]) == " Did you mean 'beta'?"
    assert suggest("s", ["S", "I"]) == " Did you mean 'S'?"
    assert suggest("λ", ["lambda"]) == " Did you mean 'lambda'?"
    assert suggest("zzz", ["gamma", "beta"]) == ""

import pytest

from jaxepi.model.path_limits import broken_at_start, compartment_limits
from jaxepi.model.spec import Strategy
from jaxepi.modelfile.reader import read_spec

MODEL = """
flows = ["S -> I: (1 - u) * S * I"]
initial = { S = "1 - seeded", I = "seeded" }
parameters = { cap = 0.1, few = 0.01 }
definitions = { seeded = "2 * few", load = "I / (S + I) + t", room = "2 * cap" }
controls.u.bounds = [0, 1]
[constraints]
"""
FREE = Strategy(("u",))


@pytest.fixture
def spec(tmp_path):
    def read(rule):
        (tmp_path / "m.toml").write_text(f"{MODEL}rule.{rule}", encoding="utf-8")
        return read_spec(tmp_path / "m.toml")

    return read


@pytest.mark.parametrize(
    ("rule", "strategy", "needs"),
    [
        ('path = "load <= few"', FREE, "0.02 <= 0.01"),
        ('path = "S >= 0.99"', FREE, "0.99 <= 0.98"),
        ('path = "I <= cap"', Strategy(("u",), {"few": 0.1}), "0.2 <= 0.1"),
        ('path = "I <= cap"', Strategy(("u",), {"I": 0.3}), "0.3 <= 0.1"),
        ('path = "I <= u"', Strategy(()), "0.02 <= 0"),
        ('path = "I <= u"', FREE, None),
        ('path = "I <= 0.02"', FREE, None),
        ('final = "I <= 0"', FREE, None),
    ],
)
def test_only_a_start_that_no_control_can_mend_is_refused(spec, rule, strategy, needs):
    reason = broken_at_start(spec(rule), strategy)
    assert reason is None if needs is None else f"needs {needs}," in reason


@pytest.mark.parametrize(
    ("rule", "limits"),
    [
        ('path = "I <= room"', [("I", 0.6)]),
        ('path = "S >= 0.5"', [("S", 0.5)]),
        ('path = "I <= cap + t"', []),
        ('path = "I <= S"', []),
        ('path = "2 * I <= 1"', []),
        ('total = "I <= 1"', []),
    ],
)
def test_only_a_constant_limit_on_a_compartment_is_a_line(spec, rule, limits):
    assert compartment_limits(spec(rule), Strategy(("u",), {"cap": 0.3})) == limits

import codecs
import subprocess
import sys
from pathlib import Path

import pytest

from jaxepi.errors import ModelError
from jaxepi.expressions.parser import parse
from jaxepi.expressions.tree import Name, Number
from jaxepi.model.spec import Control, Distribution, EndSpec, FlowSpec, Strategy
from jaxepi.modelfile.reader import builtin_names, read_spec

ROOT = Path(__file__).parents[2]
TYPED = """\
infected = ["I"]
flows = ["S -> I: β1 * S * I^2", "I ->: μ * I - 1e-3"]
[initial]
S = 0.99
I = 0.01
[parameters]
"β1" = 3e-1
"μ" = "1/10"
[constraints]
cap = { path = "I <= 0.1" }
"""
PASTED = """\
infected = [‘I’]
flows = [“𝑆 → 𝐼: 𝛽₁ × S · I²”, “I –>: \u00b5\u2009∗ I − 1e−3"]
[initial]
\u200bS\u00a0=\u00a00.99
𝐼 = 0.01
[parameters]
β₁ = 3e−1 # it’s "pasted
\u00b5 = “1÷10”
[constraints]
cap = { path = "I ≤ 0.1" }
"""


@pytest.fixture
def read(tmp_path):
    def read(content, overrides=None):
        path = tmp_path / "scenario.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_spec(path, overrides)

    return read


def meaning(spec):
    return spec.structure, spec.parameters, spec.initial, spec.held


@pytest.mark.parametrize(
    "source", [*builtin_names(), *sorted(ROOT.glob("configs/*.toml"))], ids=str
)
def test_shipped_models_are_read(source):
    structure = read_spec(source).structure
    assert structure.name == Path(source).stem
    assert bool(structure.flows) != bool(structure.equations)
    assert hash(structure) == hash(read_spec(source).structure)


def test_contents_of_a_builtin():
    spec = read_spec("seir")
    structure = spec.structure
    assert structure.compartments == ("S", "E", "I", "R")
    assert structure.flows[0] == FlowSpec((), (EndSpec("S"),), parse("mu * N0", spec.parameters))
    assert spec.initial == {"E": 0, "R": 0}
    assert dict(structure.derived_initial)["I"] == Name("I0")
    assert spec.parameters["sigma"] == 0.2
    assert dict(structure.controls)["v"] == Control((0, 0.02), 0)
    assert dict(structure.strategies)["both"] == Strategy(("u", "v"))
    assert dict(structure.uncertainty)["gamma"] == Distribution("uniform", (1 / 9, 1 / 5))
    assert structure.horizon == 180


def test_reading_imports_neither_jax_nor_numpy():
    code = (
        "import sys; from jaxepi.modelfile.reader import read_spec; read_spec('seqiahr');"
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_pasted_file_means_the_same_as_typed(read):
    assert meaning(read(PASTED)) == meaning(read(TYPED))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, mark, line_end):
    assert read((mark + PASTED.replace("\n", line_end)).encode(encoding)) == read(PASTED)


def test_quoted_format_and_spaces_in_a_title(read):
    assert read('format = "1"\ntitle = " A\u00a0 B"\n' + TYPED).structure.title == "A B"


def test_undecodable_files_are_refused(read):
    with pytest.raises(ModelError, match=r"line 2: byte 0xE2 .* Save the file as UTF-8"):
        read(TYPED.encode("cp1253"))
    with pytest.raises(ModelError, match="not valid UTF-16"):
        read(codecs.BOM_UTF16_LE + TYPED.encode("utf-16-le")[:-1])
    with pytest.raises(ModelError, match="binary"):
        read(bytes(range(256)))


def test_definitions_come_after_those_they_use(read):
    spec = read('extends = "sir"\n[definitions]\na = "b + c"\nb = "c * N"\nc = 2')
    order = [name for name, _ in spec.structure.definitions]
    assert max(order.index("c"), order.index("N")) < order.index("b") < order.index("a")


def test_at_least_swaps_the_sides_of_a_constraint(read):
    spec = read('extends = "sir"\nconstraints.left = { final = "S ≥ 5" }')
    [(_, constraint)] = spec.structure.constraints
    assert (constraint.kind, constraint.left, constraint.right) == ("final", Number(5), Name("S"))


def test_switches_may_go_through_definitions(read):
    spec = read(
        'extends = "sir"\n[definitions]\nweek = "(t - w) / 7"\nstart = "1 / gamma"\n'
        'beta = "piecewise(2 * week, S / N, start, u, 20, 0) * step(-week)"'
    )
    assert "beta" in dict(spec.structure.definitions)
    assert "beta" not in spec.parameters
    assert list(dict(spec.structure.uncertainty)) == ["gamma"]


def test_extends_overrides_key_by_key(read, tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/first.toml").write_text('extends = "sir"\ninitial.I = 5\nclaims.R0 = "?"')
    (tmp_path / "base/second.toml").write_text(
        'extends = "first.toml"\ncontrols.u.off = 0.9\nuncertainty.beta.normal = [1, 2]'
    )
    spec = read('extends = "base/second.toml"\nflows = ["S -> I: beta"]\nparameters.beta = 2')
    assert spec.structure.name == "scenario"
    assert list(spec.initial.items()) == [("S", 990), ("I", 5), ("R", 0)]
    assert spec.parameters == {"beta": 2, "gamma": 0.1, "w": 200}
    assert spec.structure.flows == (FlowSpec((EndSpec("S"),), (EndSpec("I"),), Name("beta")),)
    assert spec.structure.controls == (("u", Control((0, 0.6), 0.9)),)
    assert dict(spec.structure.uncertainty)["beta"] == Distribution("normal", (1, 2))
    labels = [Path(label).name for label, _ in spec.sources]
    assert labels == ["scenario.toml", "second.toml", "first.toml", "sir"]


def test_equations_and_flows_replace_each_other(read, tmp_path):
    base = tmp_path / "base.toml"
    base.write_text('extends = "sir"\nequations = {R = 1, I = 2, S = 3}\nnew_infections.I = 2')
    structure = read_spec(base).structure
    assert structure.flows == ()
    assert structure.equations == (("S", Number(3)), ("I", Number(2)), ("R", Number(1)))
    structure = read('extends = "base.toml"\nflows = ["S -> I: 1"]').structure
    assert (len(structure.flows), structure.equations, structure.new_infections) == (1, (), ())


def test_equal_bounds_and_a_horizon_alone(read):
    structure = read(
        TYPED + "[controls]\nu.bounds = [1, '2/2']\n[objective]\nhorizon = 7"
    ).structure
    assert structure.controls == (("u", Control((1, 1))),)
    assert (structure.horizon, structure.running) == (7, None)


def test_overrides():
    spec = read_spec("seir", {"beta": "1/4", "S": 50, "u": 0.2, "horizon": "2 * 7"})
    assert (spec.parameters["beta"], spec.initial["S"], spec.held["u"]) == (0.25, 50, 0.2)
    assert list(dict(spec.structure.derived_initial)) == ["I"]
    assert spec.structure.horizon == 14


def test_new_values_keep_the_structure():
    assert read_spec("sir", {"beta": 1, "I": 3, "u": 0.1}).structure == read_spec("sir").structure


def test_a_parameter_named_horizon_wins(read):
    spec = read('extends = "sir"\nparameters.horizon = 1', {"horizon": 5})
    assert (spec.parameters["horizon"], spec.structure.horizon) == (5, 120)


def test_assumed_marks_of_the_builtins():
    assert read_spec("carriers").structure.assumed == {"S", "E", "I", "P", "R", "c_m"}
    structure = read_spec("risk_groups").structure
    marked = structure.assumed - set(structure.compartments)
    assert marked == {"omega", "P", "w1", "w2", "w3", "horizon"}


def test_overridden_values_lose_their_mark(read):
    text = 'extends = "svidr"\n[parameters]\nA1 = 2 # not assumed\nmu = 1 # Assumed, as is eta'
    assert read(text, {"B1": 3, "horizon": 9}).structure.assumed == {"A2", "B2", "mu", "eta"}


def test_a_comment_on_a_dotted_key_marks_that_key_alone(read):
    spec = read('extends = "sir"\nparameters.beta = 1 # assumed\nparameters.w = 2')
    assert spec.structure.assumed == {"beta"}

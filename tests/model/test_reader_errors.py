import os
import random
from pathlib import Path

import pytest

from jaxepi import limits
from jaxepi.errors import ModelError
from jaxepi.modelfile.reader import read_spec

# Each is appended to `extends = "sir"`, with its fault on the line given, at "# here", or last.
FAULTS = [
    ("format = 2\nnovelty = 1", "newer format", 2),
    ('format = "one"', "must be the number 1"),
    ("```toml", "Markdown fence"),
    ("[paramters]", "Did you mean 'parameters'?"),
    ("parameters = 3", "must be a table"),
    ("title = 3", "must be text"),
    ('[parameters]\nflows = ["S -> I: 1"]', "above the first table"),
    ('[parameters]\nextends = "seir"', "above the first table"),
    ("[parameters]\nbeta = 1/14", "in quotes"),
    ("[parameters]\nbeta = 0,3", "not 0,5"),
    ("[parameters]\nbeta = .3", "digit on each side"),
    ("[parameters]\nbeta: 3", "'key = value'"),
    ('[parameters]\nbeta = "1', "never closed"),
    ("[parameters]\nbeta = 1\nbeta = 2", "given twice"),
    ("[parameters]\n\u00b5 = 1\n\u03bc = 2", "typeset differently"),
    ("[parameters]\nbeta = nan", "finite"),
    ("[parameters]\nbeta = -inf", "finite"),
    ("[parameters]\nbeta = 1" + "0" * 400, "finite"),
    ("[parameters]\nbeta = true", "not true or false"),
    ("[parameters]\nbeta = 2020-01-01", "not date"),
    ('[parameters]\nbeta = "1/0"', "division by zero"),
    ('[parameters]\nbeta = "9^9^9"', "overflows"),
    ('[parameters]\nbeta = "log(-1)"', "log(-1) is undefined"),
    ('[parameters]\nbeta = "(-8)^(1/3)"', "undefined"),
    ('[parameters]\nbeta = "3 * gamma"', "[definitions]"),
    ("[parameters]\nbeta = \"open('x')\"", "unknown function 'open'"),
    ("[parameters]\nbta = 1", "Did you mean 'beta'?"),
    ("[parameters]\nS = 1", "both a parameter and a compartment (sir, line"),
    ("[parameters]\nbirth-rate = 1", "cannot be a name"),
    ("[initial]\nS = -1", "negative"),
    ('[initial]\nS = "1 - w"', "negative: -199"),
    ('[initial]\nS = "N - 1"', "the compartment 'I'"),
    ('[initial]\nS = "t"', "the time"),
    ('[definitions]\na = "b" # here\nb = "c"\nc = "a"', "a -> b -> c -> a"),
    ('[definitions]\na = "a"', "a -> a"),
    ('[definitions]\na = """\n  S\n  + gama\n"""', "'gama'", 5),
    ('parameters.d = 0\ndefinitions.a = "S / d"', "division by zero ('d' is 0)"),
    ('definitions.a = "step(N - 5)"', "tanh"),
    ('definitions.a = "step(u)"', "the control 'u'"),
    ('definitions.b = "t * t"\ndefinitions.a = "step(b - 1)"', "linear in t"),
    ('definitions.a = "step(1 / t)"', "linear in t"),
    ('definitions.a = "piecewise(t, 0, I, 1)"', "only parameters"),
    ('definitions.a = "interpolate(t, w, 0, 9, 1)"', "9 follows 200"),
    ("flows = []", "needs either"),
    ('flows = "S -> I: 1"', "must be a list"),
    ('flows = [\n"S -> I: 1", # "],\n\n"I -> R: gama", # here\n]', "Did you mean 'gamma'?"),
    ('flows = [\n"S -> I: 1"\n"I -> R: 1" # here\n]', "comma"),
    ("flows = [S -> I: 1]", "in quotes"),
    ('flows = ["S -> I"]', "SOURCE -> TARGET: rate"),
    ('flows = ["S -> I -> R: 1"]', "one arrow"),
    ('flows = ["S -> i: 1"]', "Did you mean 'I'?"),
    ('flows = ["S -> S: 1"]', "itself"),
    ('flows = ["->: 1"]', "at least one side"),
    ('flows = ["S -> I: 1"]\n[equations]', "not both"),
    ("equations.X = 1", "not a compartment"),
    ('infected = ["I",\n"X"]', "not a compartment"),
    ('infected = ["I", "I"]', "twice"),
    ("new_infections.R = 1", "'infected'"),
    ("controls.v = [0, 1]", "bounds = [0, 1]"),
    ("controls.v = {}", "needs bounds"),
    ("controls.u = { bound = [0, 1] }", "Did you mean 'bounds'?"),
    ("[controls.u]\noff = 0\nbounds = [1, 0]", "reversed"),
    ("controls.u = { off = 0, bounds = [0,\nnan] }", "finite"),
    ("controls.u = { bounds = [inf, inf] }", "finite"),
    ("controls.u = { bounds = [0, inf], off = inf }", "finite"),
    ("controls.u.bounds = [1]", "2 numbers"),
    ('controls.u.off = "w"', "constant expression"),
    ("objective.horizon = 0", "positive"),
    ("objective.runing = 0", "Did you mean 'running'?"),
    ('definitions.a = "u"\nobjective.terminal = "a"', "the control 'u'"),
    ('strategies.A = ["v"]', "not a control"),
    ("strategies.A = []", "no control"),
    ('strategies."" = ["u"]', "needs a name"),
    ('strategies.A = { optimise = ["u"] }', "Did you mean 'optimize'?"),
    ('strategies.A = { optimize = ["u"], set = { u = 1 } }', "both sets and optimises"),
    ('[strategies.A]\noptimize = ["u"]\nset.w = 1\nset.bta = 1', "Did you mean 'beta'?"),
    ('initial.S = "w" # here\nstrategies.A = {optimize = ["u"], set.w = -1}', "strategy 'A'"),
    ("constraints.c = {}", "exactly one of"),
    ('constraints.c.path = "I = 1"', "exactly one '<='"),
    ('constraints.c.path = "0 <= I <= 1"', "two constraints"),
    ('constraints.c.path = "w <= 1"', "no compartment or control"),
    ('constraints.c.total = "u <= I"', "only parameters"),
    ('constraints.c.final = "u <= 1"', "the control 'u'"),
    ("uncertainty.bta.uniform = [0, 1]", "Did you mean 'beta'?"),
    ("uncertainty.N.uniform = [0, 1]", "is a definition"),
    ("uncertainty.w = {}", "exactly one"),
    ("uncertainty.w.unifrom = [0, 1]", "Did you mean 'uniform'?"),
    ("uncertainty.w.uniform = [1, 0]", "low < high"),
    ("uncertainty.w.loguniform = [0, 1]", "0 < low"),
    ("uncertainty.w.normal = [0, 0]", "sd > 0"),
    ("uncertainty.w.lognormal = [0, -1]", "sigma > 0"),
    ("uncertainty.w.triangular = [0, 2, 1]", "mode <= high"),
    ("uncertainty.w.beta = [0, 1]", "a > 0"),
    ("uncertainty.w.gamma = [1, 0]", "scale > 0"),
    ("uncertainty.I.uniform = [-1, 1]", "negative"),
    ("title = " + "[" * 9999, "levels of nesting"),
    ("a." * 9999 + "a = 1", "levels of nesting"),
    ("".join(f"strategies.s{i} = ['u']\n" for i in range(100)) + "strategies.z = []", "than 100"),
    ("".join(f"initial.x{i} = 0\n" for i in range(4997)) + "initial.z = 0", "than 5,000"),
    (
        "[definitions]\nd0 = 1" + "".join(f'\nd{i + 1} = "d{i}"' for i in range(200)),
        "more than 200 deep",
    ),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.toml"


def message_of(source, overrides=None):
    with pytest.raises(ModelError) as caught:
        read_spec(source, overrides)
    return str(caught.value)


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault[1])
def test_fault_is_named_with_its_line(path, fault):
    text, cause, *given_line = fault
    lines = ['extends = "sir"', *text.split("\n")]
    marked = [number for number, line in enumerate(lines, 1) if line.endswith("# here")]
    line = [*given_line, *marked, len(lines)][0]
    path.write_text("\n".join(lines), encoding="utf-8")
    summary, shown = message_of(path).split("\n")
    assert summary.startswith(f"{path}, line {line}: ")
    assert cause in summary
    assert shown.startswith(f"  {line} | {lines[line - 1].strip()[:100]}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no compartments"),
        ("initial.S = 1", "needs either"),
        ("initial.S = 1\ninitial.I = 1\nequations.S = 0", "line 2: the compartment 'I' has no"),
        ("initial.S = 1\nequations.S = 0\nobjective.running = 'S'", "line 3: [objective] has a"),
        ('extends = "seqihr"', "Did you mean 'seqiahr'?"),
        ('extends = "model.toml"', "cycle"),
        ('extends = "a\\u0000"', "not a valid path"),
        ('extends = "C:\\Users\\x"', "use / in paths"),
        pytest.param("format = " + "9" * 9999, "too many digits", id="digits"),
        pytest.param("#" * (limits.MAX_FILE_BYTES + 1), "larger than", id="size"),
    ],
)
def test_fault_of_the_whole_file(path, text, cause):
    path.write_text(text)
    assert cause in message_of(path)


def test_fault_in_an_extended_file_is_placed_there(path):
    base = path.with_name("base.toml")
    base.write_text('extends = "sir"\n\ninitial.S = -1')
    path.write_text('extends = "base.toml"')
    assert message_of(path).startswith(f"{base}, line 3: ")


def test_extends_depth(tmp_path):
    for depth in range(1, limits.MAX_EXTENDS_DEPTH + 2):
        parent = f"{depth - 1}.toml" if depth > 1 else "sir"
        (tmp_path / f"{depth}.toml").write_text(f'extends = "{parent}"')
    assert read_spec(tmp_path / f"{depth - 1}.toml").parameters["beta"] == 0.3
    assert "files deep" in message_of(tmp_path / f"{depth}.toml")


def test_paths_that_are_not_model_files(path):
    path.touch()
    assert "Did you mean 'model.toml'?" in message_of(path.with_name("modle.toml"))
    assert "Did you mean 'model.toml'?" in message_of(path.with_name("model"))
    assert "built-in models are" in message_of(path.with_name("zzz"))
    assert "directory" in message_of(path.parent)
    assert "empty" in message_of("")
    assert "cannot read" in message_of(path.with_name("x" * 5000))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(path):
    os.mkfifo(path)
    assert "device or pipe" in message_of(path)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"bta": 1}, "Did you mean 'beta'?"),
        ({"horizn": 1}, "Did you mean 'horizon'?"),
        ({"N": 1}, "is a definition"),
        ({"beta": float("nan")}, "finite"),
        ({"beta": "nan"}, "finite"),
        ({"beta": True}, "must be a number"),
        ({"beta": "gamma"}, "constant expression"),
        ({"E": -1}, "cannot set E: the initial value of 'E' is negative"),
        ({"I0": 20000}, "with I0 = 20000, the initial value of 'S' is negative"),
        ({"horizon": 0}, "positive"),
    ],
)
def test_fault_in_an_override(overrides, cause):
    assert cause in message_of("seir", overrides)


def test_mutated_files_are_read_or_raise_model_error(path):
    rng = random.Random(0)
    texts = [read_spec(name).sources[0][1] for name in ("sir", "seir", "risk_groups")]
    texts.append((Path(__file__).parents[2] / "configs/lockdown_budget.toml").read_text())
    pieces = [*"[]{}\"'=,.#\n\\-:(0 “β²\0\x1b", '"""', "[[a]]", "nan", "true", "[]", "{}", ""]
    refused = 0
    for _ in range(600):
        text = rng.choice(texts)
        for _ in range(rng.randint(1, 2)):
            start = rng.randrange(len(text))
            text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 5]) :]
        path.write_text(text, encoding="utf-8")
        try:
            read_spec(path)
        except ModelError as error:
            refused += 1
            assert str(error).startswith(str(path))
            assert len(str(error)) < len(str(path)) + 500
    assert 200 < refused < 600

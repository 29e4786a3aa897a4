"""SBML that is written here, against closed forms."""

import libsbml
import numpy as np
import pytest

import jaxepi
from jaxepi.cli.main import main
from jaxepi.modelfile.reader import read_spec

T = np.linspace(0, 4, 9)
SPACES = {2: "level2/version4", 3: "level3/version1/core"}


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, value, unit="Concentration", boundary="false", amounts="false"):
    return (
        f'<species id="{name}" compartment="town" initial{unit}="{value}" constant="false" '
        f'boundaryCondition="{boundary}" hasOnlySubstanceUnits="{amounts}"/>'
    )


def parameter(name, value):
    return f'<parameter id="{name}" value="{value}" constant="false"/>'


def reaction(name, left, right, law, local=""):
    def side(tag, names):
        rows = (f'<speciesReference species="{n}" stoichiometry="1"/>' for n in names.split())
        return f"<listOf{tag}>{''.join(rows)}</listOf{tag}>" if names else ""

    sides = side("Reactants", left) + side("Products", right)
    return f'<reaction id="{name}">{sides}<kineticLaw>{math(law)}{local}</kineticLaw></reaction>'


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{math(formula)}</{kind}Rule>'


def event(trigger, name, value, more="", flags=""):
    given = f'<eventAssignment variable="{name}">{math(value)}</eventAssignment>'
    return (
        f"<event><trigger {flags}>{math(trigger)}</trigger>{more}"
        f"<listOfEventAssignments>{given}</listOfEventAssignments></event>"
    )


@pytest.fixture
def sbml(tmp_path):
    def write(level=2, size=1, root="", notes="", **lists):
        order = "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules"
        lists["Compartments"] = f'<compartment id="town" size="{size}" constant="true"/>'
        names = [n for n in [*order.split(), "Constraints", "Reactions", "Events"] if n in lists]
        body = "".join(f"<listOf{name}>{lists[name]}</listOf{name}>" for name in names)
        path = tmp_path / "model.xml"
        path.write_text(
            f'<?xml version="1.0" encoding="UTF-8"?><sbml xmlns="http://www.sbml.org/sbml/'
            f'{SPACES[level]}" level="{level}" version="{4 if level == 2 else 1}" {root}>'
            f'<model id="m" name="A β test">{notes}{body}</model></sbml>',
            encoding="utf-8",
        )
        return path

    return write


def run(path):
    return jaxepi.simulate(jaxepi.load(path), times=T)


def epidemic(sbml, level=2):
    tag = "Parameter" if level == 2 else "LocalParameter"
    local = f'<listOf{tag}s><{tag[0].lower()}{tag[1:]} id="k" value="0.5"/></listOf{tag}s>'
    return sbml(
        level,
        size=2,
        notes='<notes><p xmlns="http://www.w3.org/1999/xhtml">From A &amp; B.</p></notes>',
        FunctionDefinitions=f'<functionDefinition id="f">{math("lambda(k, x, y, k * x * y)")}'
        "</functionDefinition>",
        Species=species("S", 0) + species("I", 2, "Amount") + species("N", 0, boundary="true"),
        Parameters='<parameter id="k" name="contact rate" value="0.02" constant="true"/>',
        InitialAssignments=f'<initialAssignment symbol="S">{math("100 - I")}</initialAssignment>',
        Rules=rule("assignment", "N", "S + I"),
        Reactions=reaction("catch", "S I", "I I", "town * f(k, S, I)")
        + reaction("mend", "I", "S", "k * I * town", local),
    )


@pytest.mark.parametrize("level", [2, 3])
def test_an_epidemic_becomes_flows(sbml, level):
    path = epidemic(sbml, level)
    spec, found = read_spec(path), run(path)
    assert [f.links[0].names for f in spec.structure.flows] == [("S", "I"), ("I", "S")]
    np.testing.assert_allclose(found["I"], 75 / (1 + 74 * np.exp(-1.5 * T)), rtol=1e-7)
    np.testing.assert_allclose(found["N"], 100)
    assert spec.descriptions["k"] == "contact rate" and spec.structure.title == "A β test"


def test_new_writes_the_same_model_and_a_file_can_change_one_flow(sbml, tmp_path, model_from):
    path = epidemic(sbml)
    assert main(["new", str(tmp_path / "mine.toml"), "--from", str(path)]) == 0
    text = (tmp_path / "mine.toml").read_text(encoding="utf-8")
    assert '"S -> I: k * S * I"' in text and "# From A & B." in text and "k_mend = 0.5" in text
    np.testing.assert_array_equal(run(tmp_path / "mine.toml")["I"], run(path)["I"])
    child = 'extends = "model.xml"\ninfected = ["I"]\n'
    assert jaxepi.reproduction_number(model_from(child)) == pytest.approx(4)
    changes = 'replace_flows = ["S -> I: (1 - u) * inherited"]\nadd_flows = ["I -> S: I"]\n'
    model = model_from(child + changes + "[controls]\nu = { bounds = [0, 1], off = 0.25 }")
    assert jaxepi.reproduction_number(model) == pytest.approx(1)
    with pytest.raises(jaxepi.ModelError, match="no flow 'S ->' to replace"):
        model_from(child + 'replace_flows = ["S -> : 1"]')


def test_amounts_boundaries_rate_rules_and_a_name_for_time(sbml):
    path = sbml(
        size=4,
        Species=species("A", 8, "Amount", amounts="true")
        + species("B", 3, boundary="true")
        + species("C", 0),
        Parameters=parameter("t", 0.5) + parameter("p", 1) + parameter("q", 0),
        Rules=rule("rate", "p", "-t * p") + rule("rate", "q", "p * t + time"),
        Reactions=reaction("decay", "A", "", "t * A") + reaction("both", "B", "C", "B - 4 * C"),
    )
    found, fade = run(path), np.exp(-T / 2)
    np.testing.assert_allclose([found["A"], found["p"]], [2 * fade, fade], rtol=1e-7)
    np.testing.assert_allclose(found["C"], 0.75 * (1 - np.exp(-T)), rtol=1e-7)
    np.testing.assert_allclose(found["q"], 1 - fade + T**2 / 2, rtol=1e-7)
    assert ("p", "q") in [f.links[0].names for f in read_spec(path).structure.flows]


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("a - (b - a) / (a * b)^-a", 2 - 36),
        ("-a^2 + (-a)^2 / -(a + b) * 1.5e-3", -4 - 4 / 5 * 1.5e-3),
        ("log(a, 8) + root(3, 27) + ln(exponentiale) + sqrt(9) + ceil(0.2)", 11),
        ("cosh(a)^2 - sinh(a)^2 + tan(pi / 4) + abs(-b)", 5),
        ("piecewise(1, a > b || !(a == 2), 2, a < b && b <= 3, ln(-1))", 2),
        ("piecewise(7, xor(a < b, b > 5)) + (a != b) + (1 < a < b)", 9),
    ],
)
def test_mathematics_keeps_its_meaning(sbml, formula, value):
    path = sbml(
        Species=species("X", 0),
        Parameters=parameter("a", 2) + parameter("b", 3),
        InitialAssignments=f'<initialAssignment symbol="X">{math(f"99 + ({formula})")}'
        "</initialAssignment>",
    )
    assert jaxepi.load(path).initial_state()["X"] == pytest.approx(99 + value, rel=1e-14)


@pytest.mark.filterwarnings("ignore:The condition of the event")
def test_events_and_pieces(sbml):
    flags = 'initialValue="false" persistent="true"'
    path = sbml(
        3,
        Species=species("X", 0) + species("Y", 0),
        Parameters=parameter("k", 1) + parameter("first", 0) + parameter("on", 1),
        InitialAssignments=f'<initialAssignment symbol="first">{math("k")}</initialAssignment>',
        Rules=rule("rate", "X", "k") + rule("rate", "Y", "piecewise(1, time > 1 && X < 3, 0)"),
        Events=event("X < 1", "Y", "5", flags=flags)
        + event("on == 1 && time > 1.25", "k", "2 * k")
        + event("X >= 3.25 && k > 1", "k", "first"),
    )
    found = run(path)
    np.testing.assert_allclose(found["X"], np.interp(T, [0, 1.25, 2.25, 4], [0, 1.25, 3.25, 5]))
    np.testing.assert_allclose(found["Y"], 5 + np.clip(T - 1, 0, 1.125), rtol=1e-6)
    assert dict(read_spec(path).structure.events)["event_2"].gap is None


@pytest.mark.parametrize(
    ("trigger", "counts"),
    [
        ("time == 0.7 || time == 2.2 || time == 0.7", [0, 0, 1, 1, 1, 2, 2, 2, 2]),
        ("(time == 0.7 || time == 2.2) && X > 1", [0, 0, 0, 0, 0, 1, 1, 1, 1]),
        ("time % 1.25 == 0.25 && time < 2.6", [0, 1, 1, 2, 2, 2, 2, 2, 2]),
        ("time % period == 0", [0, 0, 0, 1, 1, 1, 2, 2, 2]),
        ("time == 0.7 || time == 3.2 || X > 2.7", [0, 0, 1, 1, 1, 1, 2, 2, 2]),
        ("time == 0.7 + count && count < 2", [0, 0, 1, 1, 2, 2, 2, 2, 2]),
        ("time > 1", [0, 0, 0, 1, 1, 1, 1, 1, 1]),
        ("time >= 1", [0, 0, 1, 1, 1, 1, 1, 1, 1]),
        ("time == 0", [0] * 9),
    ],
)
def test_a_trigger_fires_each_time_that_it_becomes_true(sbml, trigger, counts):
    path = sbml(
        Species=species("X", 0) + species("count", 0),
        Parameters=parameter("period", 1.4),
        Rules=rule("rate", "X", "1"),
        Events=event(trigger, "count", "count + 1"),
    )
    assert run(path)["count"].tolist() == counts


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"Rules": rule("rate", "X", "delay(X, 1)")}, "delays"),
        ({"Events": event("X > 1", "X", "0", f"<delay>{math('2')}</delay>")}, "delays"),
        ({"Events": event("sin(time) == 0.5", "X", "0")}, "equality in time"),
        ({"Rules": f"<algebraicRule>{math('X - 1')}</algebraicRule>"}, "algebraic rules"),
        ({"level": 3, "root": COMP}, "package 'comp'"),
        ({"Constraints": f"<constraint>{math('X > 0')}</constraint>"}, "constraints"),
        ({"Rules": rule("rate", "X", "factorial(X)")}, "function 'factorial'"),
        ({"Rules": rule("rate", "X", "nobody")}, "nothing is named 'nobody'"),
        ({"Rules": rule("rate", "X", "1"), "Events": event("X > 2", "town", "2")}, "size of its"),
        (
            {
                "Parameters": parameter("a", 1),
                "Rules": rule("assignment", "a", "a + 1"),
                "Reactions": reaction("r", "X", "", "a"),
            },
            "cycle",
        ),
        ({"notes": "<a>" * 300 + "</a>" * 300}, "nested more than"),
        ({"notes": '<i:include xmlns:i="http://www.w3.org/2001/XInclude" href="a"/>'}, "XInclude"),
        ({"notes": "<notes>"}, "not valid XML"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(sbml, parts, words):
    with pytest.raises(jaxepi.ModelError, match=f"model.xml[:,] .*{words}"):
        jaxepi.load(sbml(Species=species("X", 1), **parts))


def test_what_an_editor_leaves_behind(sbml):
    path = sbml(
        level=3,
        Species=species("A", 5) + species("B", -1e-26),
        Reactions=reaction("r", "A", "B", "A"),
        Events=event("time > 1", "A", "7").replace(math("7"), ""),
    )
    model = jaxepi.load(path)
    assert (model.initial["B"], model.events) == (0, {})


def test_a_faulty_drawing_is_no_obstacle(sbml):
    """Some versions of COPASI misname a style's element."""
    path, spaces = epidemic(sbml, 3), "http://www.sbml.org/sbml/level3/version1/{}/version1"
    sound, packages = run(path), ("layout", "render")
    root = " ".join(f'xmlns:{p}="{spaces.format(p)}" {p}:required="false"' for p in packages)
    drawing = (
        "<layout:listOfLayouts><render:listOfGlobalRenderInformation>"
        "<render:globalRenderInformation/>"
        "</render:listOfGlobalRenderInformation></layout:listOfLayouts></model>"
    )
    text = path.read_text(encoding="utf-8").replace("<sbml ", f"<sbml {root} ")
    path.write_text(text.replace("</model>", drawing), encoding="utf-8")
    np.testing.assert_array_equal(run(path)["I"], sound["I"])


def test_entities_are_not_expanded(sbml, tmp_path):
    path = sbml(Species=species("X", 1), notes="<notes>&other;</notes>")
    (tmp_path / "other.txt").write_text("text")
    head = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    path.write_bytes(path.read_bytes().replace(b"<sbml", f"{head}<sbml".encode()))
    with pytest.raises(jaxepi.ModelError, match="DOCTYPE"):
        jaxepi.load(path)

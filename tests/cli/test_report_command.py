import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

from jaxepi.analysis import theorems
from jaxepi.errors import SolveError
from jaxepi.page import build
from jaxepi.page.section import Part, Section

HOSTILE = "</title></pre><script>alert(1)</script> $x^$ &amp;"
DECAY = f"""
format = 1
name = "../<b>decay"
title = "{HOSTILE}"
flows = ["X ->: k * X"]
[initial]
X = 1
[parameters]
k = 0.5 # assumed
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.source = Path(path).read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def section(self, key):
        """Its text, with a space for each run of tags."""
        inside = re.search(f'id="{key}">(.*?)</section>', self.source, re.DOTALL)[1]
        return re.sub(r"(\s|<[^>]*>)+", " ", inside)


@pytest.fixture
def only(monkeypatch):
    """Keeps just these sections, since compiling the others is slow."""

    def keep(*keys, first=()):
        kept = [section for section in build.SECTIONS if section.key in keys]
        monkeypatch.setattr(build, "SECTIONS", [*first, *kept])

    return keep


def test_a_bare_model_with_hostile_text(cli):
    Path("decay.toml").write_text(DECAY)
    answer = cli("report decay.toml --json")
    assert (answer.code, answer.json["files"]) == (0, ["b_decay-report.html"])
    omitted = {k for k, part in answer.json["sections"].items() if part["status"] == "omitted"}
    assert omitted >= {"analysis", "threshold", "strategies", "optimality", "audit"}
    page = Page("b_decay-report.html")
    assert page.texts.count(HOSTILE) == 2  # the title and the heading
    assert DECAY in page.texts
    assert {"math", "img"} <= page.tags
    assert not page.tags & {"script", "link", "iframe", "object"}
    assert all(link.startswith(("#", "data:image/")) for link in page.links)
    assert not re.search(r"url\(|@import", page.source)
    assert "k assumed 0.5" in page.section("parameters")
    assert "X 1 " in page.section("parameters")
    assert "It needs [claims]" in page.section("audit")


def test_a_stratified_model_has_its_equations_and_values(cli, only):
    only("flows", "equations", "parameters")
    assert cli(f"report {Path(__file__).parents[2]}/configs/age_structured.toml").code == 0
    page = Page("age_structured-report.html")
    assert "S ( C · I ) − γ I" in page.section("equations")
    assert "N[40+] 28,961,159" in page.section("parameters")


def test_analysis(cli, only, monkeypatch):
    check = theorems.Check("positivity", True, {"value": -1}, 9, "It fails here.")
    monkeypatch.setattr(theorems, "check_theorems", lambda model: {check.name: check})
    only("analysis", "threshold")
    answer = cli("report sir --set beta=0.4 --json")
    assert answer.code == 0
    assert answer.json["sections"]["analysis"]["results"]["R0"] == pytest.approx(4)
    page = Page("sir-report.html")
    assert "R0 = 4 " in page.section("analysis")
    assert "positivity counterexample It fails here." in page.section("analysis")
    assert "V = γ" in page.section("threshold")
    assert "Changed from the file: beta = 0.4." in page.texts


def test_the_transmission_parameter_gets_a_diagram_and_weights_no_bar(cli, only, monkeypatch):
    monkeypatch.setattr(theorems, "check_theorems", lambda model: {})
    only("analysis")
    found = cli("report seir --json").json["sections"]["analysis"]["results"]
    sigma, gamma, mu = 1 / 5, 1 / 7, 1 / (70 * 365)
    assert found["bifurcation"]["parameter"] == "beta"
    assert found["bifurcation"]["threshold"] == pytest.approx((1 + mu / sigma) * (gamma + mu))
    assert found["elasticities"]["w_u"] == 0
    before, _, after = Page("seir-report.html").section("analysis").partition("is zero in")
    assert "w_u" not in before and after.startswith(" N0, I0, w_u, w_v.")


def test_strategies_optimality_and_audit(cli, only):
    Path("linear.toml").write_text(
        """
        format = 1
        name = "linear"
        initial = { X = 1 }
        equations = { X = "-u" }
        controls = { u = { bounds = [0, 2] } }
        objective = { horizon = 1, running = "X^2 + u^2" }
        claims = { costates = ["p"], adjoints = { X = "-X" }, controls = { u = "p / 2" } }
        """
    )
    only("strategies", "optimality", "audit")
    assert cli("report linear.toml").code == 0
    page = Page("linear-report.html")
    assert re.search(r"all u 0\.761\d+ 23\.84% yes", page.section("strategies"))  # tanh(1)
    assert "d p d t = − 2 X" in page.section("optimality")
    assert "u ∗ = min ( 2 , max ( 0 , p 2 ) )" in page.section("optimality")
    assert "adjoint of X differs" in page.section("audit")
    assert "control u agrees" in page.section("audit")
    assert "correct − printed = − X" in page.section("audit")


@pytest.mark.parametrize("error", [SolveError("no <luck>"), KeyError("no <luck>")])
def test_a_failed_section_does_not_stop_the_rest(cli, only, monkeypatch, error):
    def rows():
        yield "half"
        raise error

    monkeypatch.delenv("JAXEPI_TRACEBACK", raising=False)
    only("source", first=[Section("broken", "Broken", lambda context: Part(rows()))])
    answer = cli("report sir --json")
    assert answer.code == 1
    assert "no <luck>" in answer.json["error"]
    assert [part["status"] for part in answer.json["sections"].values()] == ["failed", "done"]
    page = Page("sir-report.html")
    assert "This report is incomplete. Failed: Broken." in page.texts
    assert "no &lt;luck&gt;" in page.section("broken")
    assert "sympy" in page.section("source")


@pytest.mark.parametrize(
    ("flags", "name"), [("", "sir-report.html"), ("--out out", "out/report-sir.html")]
)
def test_nothing_is_replaced_silently(cli, only, flags, name):
    only("source")
    path, line = Path(name), f"report sir {flags}"
    assert cli(line).code == cli(line).code == 0
    first = path.read_bytes()
    refused = cli(f"{line} --set beta=0.2")
    assert (refused.code, path.read_bytes()) == (2, first)
    assert "other inputs" in refused.err
    for other in (first.replace(b"distancing", b"masks"), first + b"note", b""):
        path.write_bytes(other)
        assert (cli(line).code, path.read_bytes()) == (2, other)
    assert (cli(f"{line} --force").code, path.read_bytes()) == (0, first)


def test_a_file_that_appears_meanwhile_is_kept(cli, only):
    def intrude(context):
        Path("sir-report.html").write_text("mine")
        return Part()

    only(first=[Section("slow", "Slow", intrude)])
    assert cli("report sir").code == 1
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.slow
def test_chance_needs_no_optimum_and_warnings_stand_in_their_sections(cli, only):
    Path("rule.toml").write_text(
        """
        flows = ["I ->: (g + u) * I"]
        initial = { I = 100.2 }
        parameters = { g = 0.1 }
        events = { act = { when = "I >= 50", set = { g = 0.2 } } }
        controls = { u = { bounds = [0, 1] } }
        objective = { horizon = 5, running = "I + u^2" }
        """
    )
    only("simulation", "strategies", "chance")
    answer = cli("report rule.toml --json")
    sections, page = answer.json["sections"], Page("rule-report.html")
    assert "cannot be optimised beside threshold events" in sections["strategies"]["message"]
    assert sections["chance"]["status"] == "done"
    assert sections["chance"]["results"]["controlled"] is None
    assert "There are no runs under control." in page.section("chance")
    missed, rounded = answer.json["warnings"]
    assert "already holds" in missed and "already holds" in page.section("simulation")
    assert "rounded to whole people" in rounded and rounded in page.section("chance")

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi

ROOT = Path(__file__).parents[2]
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())["boarding_school"]
FIT = "fit flu.toml flu.csv --observe in_bed=I --estimate beta,gamma"


@pytest.fixture(autouse=True)
def outbreak(tmp_path):
    for suffix in ("toml", "csv"):
        shutil.copy(ROOT / f"configs/boarding_school.{suffix}", tmp_path / f"flu.{suffix}")


@pytest.mark.slow
def test_a_fit_reaches_the_reference_and_writes_a_model(cli):
    line = (
        f"{FIT} --likelihood poisson --starts 2 --draws 50 --day-zero 1978-01-21 --out out --json"
    )
    answer = cli(line)
    found = answer.json
    assert (answer.code, found["day_zero"]) == (0, "1978-01-21")
    assert found["estimates"] == pytest.approx(REFERENCE["poisson"], rel=1e-3)
    assert found["predictions"]["in_bed"]["observed"] == REFERENCE["in_bed_days_1_to_14"]
    assert any("negbin" in warning for warning in found["warnings"])
    fitted = jaxepi.load("out/fit-model.toml")
    draws = np.genfromtxt("out/fit-draws.csv", delimiter=",", names=True)
    for name, (low, high) in found["intervals"].items():
        assert low < fitted.parameters[name] == found["estimates"][name] < high
        np.testing.assert_allclose(fitted.uncertainty[name].arguments, draws[name], rtol=1e-6)
    assert "in_bed,1.0,1978-01-22,3.0," in Path("out/fit-curves.csv").read_text()
    assert Path("out/fit-curves.png").read_bytes().startswith(b"\x89PNG")

    Path("flu.csv").write_text(Path("flu.csv").read_text().replace("298", "299"))
    again = cli(line)
    assert again.code == 2 and "other inputs" in again.err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--observe in_bed=R", "twice"),
        ("--observe in_bed", "COLUMN=EXPRESSION"),
        ("--observe in_bad=R", "Did you mean 'in_bed'?"),
        ("--observe day=incidence(gama*I)", "Did you mean 'gamma'?"),
        ("--estimate gama", "Did you mean 'gamma'?"),
        ("--estimate beta", "twice"),
        ("--bounds N=1:2", "not in --estimate"),
        ("--bounds beta=2:1/2", "the lower first"),
        ("--bayes --profile", "cannot take --profile"),
        ("--bayes --estimate N", "N has no prior"),
        ("--time when", "no column 'when'"),
        ("--day-zero 01/02/2020", "2020-02-24"),
        ("--encoding klingon", "not a known text encoding"),
    ],
)
def test_bad_input(cli, extra, message):
    answer = cli(f"{FIT} {extra}")
    assert answer.code == 2 and message in answer.err


def test_the_data_are_checked_before_jax_loads(python, tmp_path):
    (tmp_path / "flu.csv").write_text("day,in_bed\n1,3\n2,8\n")
    code = (
        "import sys; from jaxepi.cli.main import main; "
        f"print(main({FIT.split()}), 'jax' in sys.modules)"
    )
    out, err = python("-c", code).communicate()
    assert out.split() == ["2", "False"] and "too few" in err


@pytest.mark.slow
def test_the_warnings_of_the_command_are_those_of_the_library(cli):
    rows = "".join(f"2020-03-{day:02},{day}\n" for day in (1, 2, 3, 4, 5, 8))
    Path("flu.csv").write_text(f"date,in_bed\n{rows}")
    line = FIT.replace("=I", "=incidence(gamma*I)")
    printed = cli(f"{line} --day-zero 2020-03-02 --starts 1 --draws 10 --json").json["warnings"]
    found = jaxepi.fit(
        jaxepi.load("flu.toml"),
        jaxepi.read_data("flu.csv", day_zero="2020-03-02"),
        {"in_bed": "incidence(gamma*I)"},
        ["beta", "gamma"],
        starts=1,
        draws=10,
    )
    assert printed == list(found.warnings)
    for words in ("before time zero", "at t = 6 is taken to count all since t = 3"):
        assert any(words in warning for warning in printed)


@pytest.mark.slow
def test_an_open_side_is_written_in_every_form(cli):
    Path("m.toml").write_text(
        'flows = ["-> X: k * (level - X)"]\ninitial.X = 0\nparameters = { k = 1, level = 30 }'
    )
    Path("d.csv").write_text("day,y\n1,41\n2,48\n3,52\n4,49\n5,51\n6,50\n")
    line = "fit m.toml d.csv --observe y=X --estimate k,level --likelihood poisson --profile"
    line += " --starts 1 --draws 10"
    assert "(- if it has none): k above." in cli(line).out
    low, high = cli(f"{line} --out out --json").json["intervals"]["k"]
    assert high is None
    assert Path("out/fit-estimates.csv").read_text().splitlines()[1].endswith(f",{low},")
    assert Path("out/fit-curves.png").read_bytes().startswith(b"\x89PNG")

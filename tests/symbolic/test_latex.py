import random
import re
import shutil
import subprocess

import pytest
import sympy
from sympy.parsing.sympy_parser import parse_expr

import jaxepi
from jaxepi.expressions.tree import Name
from jaxepi.modelfile.reader import builtin_names
from jaxepi.notation.latex_lines import aligned
from jaxepi.notation.latex_math import Notation, name_latex
from jaxepi.notation.latex_page import document
from jaxepi.notation.latex_text import escape

needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")

NAMES = """
    beta β beta1 beta_1 β1 β_1 S1_2 S_1_2 S12 x_01 x_1 _ __ _a a_ a__b a_b a_b_c e pi π lambda_I
    σ ς varsigma ά Α A А ο o о Ω Infecté Infecte é ñ ệ ą ł ß þ ı Заражённые ї ґ тс ц
    感染 感 染 감염 مريض
""".split()  # noqa: SIM905
TITLE = (
    r"100% A&B_{x} #1 $5 \input{x} ^~<|> Infecté ς Ελλάδα Россия Україна 感染 Việt Łódź R₀ ≤ m² 😀"
)


def assert_compiles(text, folder):
    """With no glyph lost, and nothing in the margin."""
    (folder / "page.tex").write_text(text, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    log = (folder / "page.log").read_text(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert not re.findall(r"Missing character.*|Overfull \\hbox.*|.*invalid in math mode", log)


def test_names_and_text():
    names = {"beta1": r"\beta_{1}", "γ_A": r"\gamma_{A}", "λ": r"\lambda", "in": r"\mathit{in}"}
    names |= {"ς": r"\varsigma", "Infecté": r"\mathit{Infect}\textit{\'{e}}"}
    assert {name: name_latex(name) for name in names} == names
    assert escape(r"\input{x} 5% a_b") == r"\textbackslash{}input\{x\} 5\% a\_b"


def test_distinct_names_stay_distinct():
    rng = random.Random(0)
    parts = ["beta", "β", "a", "A", "Α", "А", "é", "e", "_", "_", "1", "0", "感"]
    names = {*NAMES, *("".join(rng.choices(parts, k=rng.randint(1, 4))) for _ in range(3000))}
    names = set(filter(str.isidentifier, names))
    assert len(set(map(Notation(names).name, names))) == len(names)


@needs_tex
@pytest.mark.parametrize("name", builtin_names())
def test_a_built_in_model_compiles(name, tmp_path):
    model = jaxepi.load(name)
    assert_compiles(document(model.title, jaxepi.derive(model, seconds=1).latex()), tmp_path)


@needs_tex
def test_an_audit_with_awkward_names_and_long_equations_compiles(model_from, tmp_path):
    total = " + ".join(f"{name} * S" for name in NAMES)
    parameters = "\n".join(f'"{name}" = 0.5' for name in NAMES)
    model = model_from(f"""
        title = '{TITLE}'
        infected = ["I", "Zaražení"]
        flows = [
            "S -> I: (1 - u) * beta * S * I", "I -> Zaražení: β * I", "Zaražení ->: ς * Zaražení"
        ]
        initial = {{ S = 1, I = 0.1, "Zaražení" = 0 }}
        controls.u.bounds = [0, 1]
        objective = {{ horizon = 1, running = "I + u^2 + max(I - e, 0) * exp(-t)" }}
        [definitions]
        long = "sqrt({total}) / (1 + exp({total})) + max(1, {total}) * abs({total})"
        [claims]
        costates = ["λ1", "lambda1", "λ_1"]
        adjoints.S = {{ formula = "λ1 - lambda1", source = '{TITLE}', note = '{TITLE}' }}
        [parameters]
        {parameters}
    """)
    text = jaxepi.audit(model).latex()
    assert "Differs" in text
    assert_compiles(text, tmp_path)


@needs_tex
def test_every_character_compiles_in_text_and_in_a_name(tmp_path):
    blocks = [(0, 0x530), (0x1E00, 0x2300), (0x4E00, 0x4E04), (0xD800, 0xD802), (0xFB00, 0xFB07)]
    characters = [chr(code) for block in blocks for code in range(*block)]
    names = [f"${name_latex(f'{c}_a{c}')}$" for c in characters if c.isidentifier()]
    assert_compiles(document("All", "\n\n".join([*map(escape, characters), *names])), tmp_path)


def random_expression(rng, depth):
    if not depth:
        return rng.choice([*sympy.symbols("a:d"), sympy.Integer(rng.choice([-3, 2]))])
    a, b, c = (random_expression(rng, depth - 1) for _ in range(3))
    return rng.choice([a + b - c, a - b * c, -a * b * c, a * b / (c**2 + 1), (a + b) ** 2 * c])


def read_back(latex):
    text = re.sub(
        r"\\(begin|end){align\*}|y &=|\\\\|&\\quad|\\(left|right|big[lr]?)|\n", " ", latex
    )
    text, count = re.sub(r"\\times|\\cdot", "*", text), 1
    while count:
        text, powers = re.subn(r"\^{([^{}]*)}", r"**(\1)", text)
        text, count = re.subn(r"\\frac{([^{}]*)}{([^{}]*)}", r"((\1)/(\2))", text)
        count += powers
    return parse_expr(re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", text))


def test_a_broken_equation_keeps_its_value(arranged):
    rng, point = random.Random(0), dict(zip(sympy.symbols("a:d"), (2, 3, 5, 7), strict=True))
    expressions = [random_expression(rng, 4) for _ in range(12)]
    blocks = [aligned([(Name("y"), arranged(each))], Notation("abcd")) for each in expressions]
    assert sum(r"\bigl" in block for block in blocks) > 6
    for expression, block in zip(expressions, blocks, strict=True):
        assert read_back(block).xreplace(point) == expression.xreplace(point)


@needs_tex
def test_a_wide_matrix_is_listed_by_entry(tmp_path, arranged):
    block = aligned([(Name("V"), arranged(sympy.diag(*sympy.symbols("gamma1:121"))))], Notation([]))
    assert r"V_{120,120} &= \gamma_{120}" in block
    assert_compiles(document("Wide", block), tmp_path)

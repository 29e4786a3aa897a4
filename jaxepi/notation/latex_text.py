"""Any text as ASCII that pdfLaTeX sets with its standard fonts, and no package but amsmath."""

import re
import unicodedata

_GREEK_NAMES = re.findall(
    r"\w+",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega varepsilon vartheta varphi varrho varsigma varpi "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)
_GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωϵϑϕϱςϖΓΔΘΛΞΠΣΥΦΨΩ"
GREEK = {
    **{name: f"\\{name}" for name in _GREEK_NAMES},
    **{c: f"\\{name}" for c, name in zip(_GREEK_LETTERS, _GREEK_NAMES, strict=True)},
    # TeX has no command for these. Without serifs they differ from their Latin and Cyrillic twins.
    **{
        c: rf"\mathsf{{{twin}}}" for c, twin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
    },
}
_GREEK_ACCENTS = {"\u0301": r"\acute", "\u0308": r"\ddot", "\u0302": r"\hat", "\u0304": r"\bar"}

# The AMS Cyrillic font comes with amsmath's fonts; LaTeX's own Cyrillic support often does not.
CYRILLIC_FONT = r"\font\jaxepicyrillic=wncyr10 at 1em\jaxepicyrillic"
_CYRILLIC_SLOTS = {
    letter: first + index
    for first, letters in {
        0: "ЊЉЏЭІЄЂЋњљџэієђћЮЖЙЁѴѲЅЯюжйёѵѳѕя",
        65: "АБЦДЕФГХИЈКЛМНОПЧРСТУВЩШЫЗ",
        94: "ЬЪ",
        97: "абцдефгхијклмнопчрстувщшыз",
        126: "ьъ",
    }.items()
    for index, letter in enumerate(letters)
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
        "`'^~=u.\"rHvdcb",
        strict=True,
    )
)
_OGONEK = "\u0328"
_T1 = r"\fontencoding{T1}\fontfamily{lmr}\selectfont"


def _commands(table: str, form: str) -> dict[str, str]:
    return {entry[0]: form % entry[1:] for entry in table.split()}


_SYMBOLS = {
    **{character: f"\\{character}" for character in "#%&_{}"},
    **_commands(
        "\\textbackslash ^textasciicircum ~textasciitilde <textless >textgreater |textbar "
        "–textendash —textemdash ‘textquoteleft ’textquoteright “textquotedblleft "
        "”textquotedblright ¡textexclamdown ¿textquestiondown …dots "
        "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi",
        r"\%s{}",
    ),
    **_commands(
        "đdj ĐDJ ðdh ÐDH þth ÞTH ŋng ŊNG «guillemotleft »guillemotright „quotedblbase §S £pounds",
        "{" + _T1 + r"\%s}",
    ),
    **_commands(
        "$$ ±pm ×times ÷div ·cdot ⋅cdot •bullet ≤leq ≥geq ≠neq ≈approx ∞infty ∂partial ∑Sigma "
        "∆Delta √surd ∈in →rightarrow ←leftarrow †dagger",
        r"$\%s$",
    ),
    **dict.fromkeys("‐‑", "-"),
    "−": "$-$",
    "°": r"$^\circ$",
    "′": "$'$",
    "⁄": "/",
}


def letters(text: str) -> list[str]:
    """The characters, each with the accents that follow it."""
    return re.findall("(?s).[\u0300-\u036f]*", unicodedata.normalize("NFC", text))


def greek(letter: str) -> str | None:
    """In math mode."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base not in GREEK or not set(marks) <= set(_GREEK_ACCENTS):
        return None
    shown = GREEK[base]
    for mark in marks:
        shown = f"{_GREEK_ACCENTS[mark]}{{{shown}}}"
    return shown


def escape(text: str) -> str:
    """In text mode. A character that the fonts lack is shown by its number, as in [U+611F]."""
    return "".join(map(_letter, letters(text)))


def _letter(letter: str) -> str:
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    if letter.isspace() or (letter.isascii() and not letter.isprintable()):
        return " "
    if letter.isascii():
        return letter
    if shown := greek(letter):
        return f"${shown}$"
    if letter in _CYRILLIC_SLOTS:
        return rf"{{{CYRILLIC_FONT}\char{_CYRILLIC_SLOTS[letter]}\kern0pt}}"  # no ligatures
    if (plain := unicodedata.normalize("NFKC", letter)) != letter:
        form = unicodedata.decomposition(letter[0]).partition(" ")[0]
        script = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(form, "")
        return f"{script}{{{escape(plain)}}}"
    return _accented(letter) or "".join(
        rf"\mbox{{[U+{ord(c):04X}]}}\allowbreak{{}}" for c in letter
    )


def _accented(letter: str) -> str | None:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if not (marks and base.isalpha() and set(marks) <= {*_ACCENTS, _OGONEK}):
        return None
    if marks == [_OGONEK] and base.isascii():
        return rf"{{{_T1}\k{{{base}}}}}"
    if _OGONEK in marks:
        return None
    below = [mark for mark in marks if unicodedata.combining(mark) < 230]
    above = [mark for mark in marks if mark not in below]
    shown = r"\i" if base in "iі" and above else _letter(base)
    for index, mark in enumerate(above):
        accent = _ACCENTS[mark]
        if index or not (base.isascii() or base == "і"):  # TeX accents only a single character
            shown = rf"\shortstack{{\smash{{\raisebox{{-1.6ex}}{{\{accent}{{}}}}}}\\{shown}}}"
        else:
            shown = rf"\{accent}{{{shown}}}"
    for mark in below:
        shown = rf"\{_ACCENTS[mark]}{{{shown}}}"
    return shown

import random
import tomllib

import pytest

from jaxepi import ModelError
from jaxepi.modelfile.locations import Layout
from jaxepi.text import toml
from jaxepi.text.decoding import decode

AWKWARD = [
    *map(chr, range(0xA1)),
    *"\"'\\#=.[]“”’éς感😀\u2028\u200b\u202e\ufeff\uffff\U000e0001\U0010ffff",
    *['"""', "\\u0041", "\r\n", "\\\n"],
]


def test_any_text_comes_back_as_a_string_and_as_a_key():
    rng = random.Random(0)
    drawn = ("".join(rng.choices(AWKWARD, k=rng.randrange(8))) for _ in range(2000))
    for text in (*AWKWARD, *drawn):
        written = f"{toml.comment(text)}\n{toml.key(text)} = {toml.string(text)}\n"
        as_a_model_file = Layout(decode(written.encode(), "file"), "file").toml
        assert tomllib.loads(written) == tomllib.loads(as_a_model_file) == {text: text}


def test_what_is_not_unicode_is_refused():
    with pytest.raises(ModelError, match="not valid Unicode"):
        toml.string("caf\udce9.toml")

"""What is public stays for good. JSON keys are checked wherever a command's test reads them."""

import re
from operator import attrgetter

import public
import pytest
from public import API

import jaxepi


def test_no_name_comes_or_goes_unnoticed():
    functions = {name for name in API["signatures"] if name.split(".")[0] not in API["members"]}
    assert set(public.names()) == functions | set(API["members"])


def test_signatures():
    found = {name: public.signature(attrgetter(name)(jaxepi)) for name in API["signatures"]}
    for name, added in API["added"]["signatures"].items():
        assert found[name].endswith(f", {added})")
        found[name] = found[name].replace(f", {added})", ")")
    assert found == {name: " ".join(text.split()) for name, text in API["signatures"].items()}


@pytest.mark.parametrize("name", [name for name, members in API["members"].items() if members])
def test_members(name):
    instances = {
        "Derivation": lambda: jaxepi.derive(jaxepi.load("sir")),
        "SolveError": lambda: jaxepi.SolveError("failed"),
    }
    owner = instances[name]() if name in instances else getattr(jaxepi, name)
    found = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    assert set(API["members"][name].split()) <= found


def test_commands_and_flags():
    found = public.flags()
    for name, added in API["added"]["commands"].items():
        for flag in added.split():
            found[name].remove(flag)
    released = {name: text.split() for name, text in API["commands"].items()}
    for name, flag in API["added"]["widened"].items():
        released[name] = [re.sub(rf"(?<={flag}){{.*}}", "", old) for old in released[name]]
    assert found == released


@pytest.mark.parametrize("ending", [[], ["strategies", "new"]])
def test_a_change_of_json_keys_is_caught(ending):
    entry = dict.fromkeys(["title", "compartments", "controls", *ending])
    with pytest.raises(AssertionError):
        public.check_json("models", {"models": {"sir": entry}, "warnings": []})

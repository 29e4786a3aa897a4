"""Every public name is on the page where a reader would look for it."""

import inspect
import re
from functools import cached_property
from operator import attrgetter

import public
import pytest
from manual import PAGES, ROOT
from public import API, JSON_KEYS

import jaxepi


def words(text):
    """Those that are set as code."""
    code = " ".join(span for _, span in re.findall(r"(`+)(.+?)\1", text, re.DOTALL))
    return {*re.findall(r"\w+", code), *re.findall(r"--[\w-]+|[0-9.]+", code)}


def read(*names):
    return "\n".join((ROOT / "docs/reference" / name).read_text(encoding="utf-8") for name in names)


def test_every_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxepi\.(\w+)$", read("api.md"), re.MULTILINE)
    plots = {name.removeprefix("plot.") for name in public.names() if "." in name}
    assert sorted(listed) == sorted([*jaxepi.__all__, "plot"])
    assert all(attrgetter(name)(jaxepi).__doc__ for name in public.names())
    assert plots <= words(read("figures.md"))


@pytest.mark.parametrize("name", API["members"])
def test_every_member_has_a_description(name):
    owner = getattr(jaxepi, name)
    for member in API["members"][name].split():
        own = inspect.getattr_static(owner, member, None)
        coded = isinstance(own, property | cached_property) or callable(own)
        described = coded and getattr(owner, member).__doc__
        assert described or re.search(rf"^ +{member}: ", owner.__doc__, re.MULTILINE), member


def test_arguments():
    known = words("\n".join(page.read_text(encoding="utf-8") for page in PAGES))
    for name, signature in API["signatures"].items():
        arguments = set(re.findall(r"(?:\(|,\s+)([a-z]\w*)", signature)) - {"self"}
        explained = re.findall(r"\w+", attrgetter(name)(jaxepi).__doc__ or "")
        assert arguments <= {*known, *explained}, name


@pytest.mark.parametrize("command", API["commands"])
def test_flags_and_json_keys(command):
    shared, *sections = read("commands.md").split("\n## `")
    (own,) = (section for section in sections if section.startswith(f"{command}`"))
    known = words(f"{shared}\n`{own}")
    assert set(re.findall(r"--[\w-]+", " ".join(public.flags()[command]))) <= known
    assert set(" ".join(JSON_KEYS[command].values()).replace("?", "").split()) <= known

"""The public surface as it is now, and as tests/released/ pins it."""

import inspect
import tomllib
from pathlib import Path

import jaxepi
from jaxepi.cli.main import build_parser

_RELEASED = Path(__file__).parent / "released"
API = tomllib.loads((_RELEASED / "api.toml").read_text())
JSON_KEYS = tomllib.loads((_RELEASED / "json_keys.toml").read_text())


def names():
    return [*jaxepi.__all__, *(f"plot.{name}" for name in jaxepi.plot.__all__)]


def signature(function):
    """Without annotations, and with ... for a default that is not plain data."""

    def plain(parameter):
        simple = isinstance(parameter.default, str | int | float | tuple | None)
        named = isinstance(parameter.default, tuple) and hasattr(parameter.default, "_fields")
        keep = parameter.default is parameter.empty or (simple and not named)
        return parameter.replace(annotation=parameter.empty, **({} if keep else {"default": ...}))

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature(list(map(plain, parameters)))).replace("Ellipsis", "...")


def flags():
    """By command: each argument, with its choices and its default if it has them."""

    def described(action):
        name = "/".join(action.option_strings) or action.metavar
        choices = "{" + ",".join(action.choices) + "}" if action.choices else ""
        default = "" if action.default in (None, []) or action.nargs == 0 else f"={action.default}"
        return name + choices + default

    (commands,) = build_parser()._subparsers._group_actions
    return {
        name: sorted(described(action) for action in parser._actions if action.dest != "help")
        for name, parser in commands.choices.items()
    }


def _objects(value, path):
    if value is not None and not path:
        yield value
    elif value is not None and path[0] != "*":
        yield from _objects(value.get(path[0]), path[1:])
    elif value is not None:
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _objects(entry, path[1:])


def check_json(command, answer):
    for path, listed in JSON_KEYS[command].items():
        always = {key for key in listed.split() if not key.endswith("?")}
        for found in _objects(answer, path.split(".") if path else []):
            # A population's own keys, such as averted(S), go by the name of their total.
            keys = {key.partition("(")[0] for key in found}
            assert always <= keys <= set(listed.replace("?", "").split()), (command, path)

"""Arguments that commands share, and checks on numbers."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from jaxepi.errors import ModelError
from jaxepi.limits import SOLVER_NAMES
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt


class Parser(argparse.ArgumentParser):
    """Reports a bad argument as any other bad input is reported."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag was added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See '{self.prog} --help'.")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """MODEL, --set, --out and --force."""
    parser.add_argument("model", metavar="MODEL", help="a built-in name or a model file")
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, initial value, held control or the horizon; may be repeated",
    )
    parser.add_argument("--out", metavar="DIR", help="write figures, CSV and a record here")
    parser.add_argument("--force", action="store_true", help="let --out replace other results")


def _setting(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise _expected("NAME=VALUE, such as beta=0.3", text)
    return normalize(name), value


def name_range(text: str) -> tuple[str, str, str]:
    name, _, ends = text.partition("=")
    parts = [part.strip() for part in (name, *ends.split(":"))]
    if len(parts) != 3 or not all(parts):
        raise _expected("NAME=LOW:HIGH, such as beta=0.1:0.5", text)
    return normalize(parts[0]), parts[1], parts[2]


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        value = _number(text)
        if not (value.is_integer() and least <= value <= most):
            raise _expected(f"a whole number from {least:,} to {most:,}", text)
        return int(value)

    return convert


def positive_number(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise _expected("a positive, finite number", text)
    return value


def tolerance(text: str) -> float:
    if not 1e-12 <= (value := _number(text)) < 1:
        raise _expected("a number from 1e-12 to below 1", text)
    return value


def share(text: str) -> float:
    if not 0 < (value := _number(text)) < 1:
        raise _expected("a number between 0 and 1, such as 0.9", text)
    return value


def _number(text: str) -> float:
    try:
        return float(normalize(text))
    except ValueError:
        return math.nan


def _expected(what: str, text: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"expected {what}, not '{excerpt(text)}'")


def add_solver(parser: argparse.ArgumentParser) -> None:
    names = {name.lower(): name for name in SOLVER_NAMES}
    parser.add_argument(
        "--solver",
        type=lambda text: names.get(text.lower(), text),
        choices=SOLVER_NAMES,
        metavar="NAME",
        help=f"the ODE solver: {', '.join(SOLVER_NAMES)} (default: auto)",
    )


def solver_option(arguments: argparse.Namespace) -> dict[str, str]:
    """Return `--solver` as a keyword. The default is left out, so older records still match."""
    return {} if arguments.solver in (None, "auto") else {"solver": arguments.solver}

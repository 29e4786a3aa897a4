"""List the built-in models."""

from argparse import ArgumentParser, Namespace

from jaxepi.cli.console import Console
from jaxepi.cli.outcome import Outcome
from jaxepi.display.table import Table
from jaxepi.model.overview import strategies_of
from jaxepi.modelfile.reader import builtin_names, read_spec


def add_arguments(parser: ArgumentParser) -> None:
    """There are none."""


def run(arguments: Namespace, console: Console) -> Outcome:
    structures = {name: read_spec(name).structure for name in builtin_names()}
    described = {
        name: {
            "title": structure.title,
            "compartments": structure.compartments,
            "controls": list(dict(structure.controls)),
            "strategies": list(strategies_of(structure)),
        }
        for name, structure in structures.items()
    }
    table = Table(("model", "title"), [(name, s.title) for name, s in structures.items()])
    return Outcome({"models": described}, table.text())

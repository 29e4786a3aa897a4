"""The `jaxepi` command: finds the command, runs it, and turns its outcome into an exit code."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from jaxepi.cli import cache, interrupt
from jaxepi.cli.arguments import Parser
from jaxepi.cli.commands import (
    analyze,
    audit,
    check,
    ensemble,
    fit,
    models,
    new,
    optimize,
    report,
    simulate,
)
from jaxepi.cli.console import Console
from jaxepi.cli.outcome import Outcome
from jaxepi.errors import ModelError, SolveError
from jaxepi.tables.strict_json import to_json
from jaxepi.versions import __version__

# A command is a module with a one-line docstring, `add_arguments(parser)` and
# `run(arguments, console)`. It imports JAX inside `run`, once its input has been checked.
COMMANDS: dict[str, ModuleType] = {
    "models": models,
    "new": new,
    "simulate": simulate,
    "analyze": analyze,
    "optimize": optimize,
    "audit": audit,
    "ensemble": ensemble,
    "fit": fit,
    "report": report,
    "check": check,
}
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `argv`, act as the program itself."""
    console = Console()
    with console.showing():
        if argv is None:
            argv = sys.argv[1:]
            _set_up_process()
        return _answer(argv, console)


def _set_up_process() -> None:
    interrupt.stop_at_once()
    cache.enable()
    # NumPy's matrices here are small, and its idle threads would spin against XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing make many objects and little garbage. Searching them for it, as
    # they come and again on exit, would take a third of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _answer(argv: Sequence[str], console: Console) -> int:
    try:
        outcome, code = _run(argv, console)
    except SystemExit:  # argparse has printed the help or the version
        return 0 if console.print("") else FAILED
    except KeyboardInterrupt:
        outcome, code = Outcome(error="interrupted."), INTERRUPTED
    # Read from argv, since arguments that cannot be parsed still get their answer in JSON.
    text = to_json(outcome.as_object(console.warnings)) if "--json" in argv else outcome.text
    printed = console.print(text)
    if outcome.error:
        console.error(outcome.error)
    return code or (0 if printed else FAILED)


def _run(argv: Sequence[str], console: Console) -> tuple[Outcome, int]:
    try:
        arguments = build_parser().parse_args(argv)
        if arguments.command is None:
            raise ModelError(f"give a command: {', '.join(COMMANDS)}. See 'jaxepi --help'.")
        outcome = COMMANDS[arguments.command].run(arguments, console)
    except ModelError as error:
        return Outcome(error=str(error)), BAD_INPUT
    except SolveError as error:
        return Outcome(error=str(error)), FAILED
    except Exception as error:
        if os.environ.get("JAXEPI_TRACEBACK"):
            raise
        cause = str(error).strip().partition("\n")[0]
        message = f"unexpected {type(error).__name__}: {cause} (JAXEPI_TRACEBACK=1 shows where)."
        return Outcome(error=message), FAILED
    return outcome, FAILED if outcome.error else 0


def build_parser() -> Parser:
    parser = Parser(
        prog="jaxepi",
        description="Compartmental epidemic models: write the model once, derive nothing by hand.",
        epilog="Try: jaxepi report sir",
    )
    parser.add_argument("--version", action="version", version=f"jaxepi {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser

"""Check and time jaxepi on this machine's device."""

from argparse import ArgumentParser, Namespace

from jaxepi.cli.arguments import whole_number
from jaxepi.cli.console import Console
from jaxepi.cli.outcome import Outcome
from jaxepi.display.table import Table
from jaxepi.versions import versions

MODELS = ("seqiahr", "risk_groups", "svidr", "seirw", "carriers")
_CPU_MEMBERS, _GPU_MEMBERS = 32, 1024
_HEADER = ("work", "model", "passed", "error", "limit", "first, s", "warm, s")
_FORMATS = {"error": ".1e", "limit": ".0e", "first, s": ".1f", "warm, s": ".3g"}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", action="append", choices=MODELS, help="may be repeated (default: each)")
    add(
        "--members",
        type=whole_number(0, 100_000),
        metavar="N",
        help=f"optima of seqiahr in one batch; 0 leaves out batches (default: {_CPU_MEMBERS} on a "
        f"CPU, otherwise {_GPU_MEMBERS:,})",
    )


def run(arguments: Namespace, console: Console) -> Outcome:
    import jax

    from jaxepi.selfcheck import checks
    from jaxepi.tracing.flow import is_double, on_cpu

    device, precision = jax.devices()[0], "double" if is_double() else "single"
    members = arguments.members
    if members is None:
        members = _CPU_MEMBERS if on_cpu() else _GPU_MEMBERS
    findings = []
    for check in checks.checks(list(dict.fromkeys(arguments.model or MODELS)), members):
        console.progress(f"Checking {check.model}: {check.work} ...")
        findings.append(checks.run(check))
    about = {"backend": device.platform, "device": device.device_kind, "precision": precision}
    results = {**about, "versions": versions(), "checks": [found._asdict() for found in findings]}
    heading = f"On {device.device_kind} ({device.platform}), in {precision} precision."
    table = Table(_HEADER, [found[: len(_HEADER)] for found in findings], _FORMATS)
    failures = [
        f"{found.model}, {found.work}: {found.failure or 'the error is not within the limit.'}"
        for found in findings
        if not found.passed
    ]
    return Outcome(results, f"{heading}\n\n{table.text()}", "\n".join(failures) or None)

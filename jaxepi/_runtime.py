"""Process-wide JAX settings, made without importing JAX. The user's own settings win."""

import os
import sys

# XLA's CPU backend turns a loop into one native function only below this many bytes of memory
# traffic; above it, each operation is dispatched apart, which costs a solver several times over.
_NATIVE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=16777216"
_MATMUL = "jax_default_matmul_precision"
OFF = ("0", "n", "no", "f", "false", "off")  # as JAX reads a flag


def _set(option: str, value: bool | str) -> None:
    if "jax" not in sys.modules:
        os.environ[option.upper()] = "1" if value is True else str(value)
    elif not sys.modules["jax"].config.values[option]:
        sys.modules["jax"].config.update(option, value)


def configure() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        _set("jax_enable_x64", True)
    elif os.environ["JAX_ENABLE_X64"].lower() in OFF and _MATMUL.upper() not in os.environ:
        _set(_MATMUL, "highest")  # or a GPU would multiply matrices to only three digits
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA reads a value that does not start with a dash as the name of a file of flags.
    if "xla_backend_extra_options" not in flags and flags.strip()[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} {_NATIVE_LOOPS}".strip()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1

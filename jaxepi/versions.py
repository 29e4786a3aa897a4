"""The versions that a result was made with."""

import functools
from collections.abc import Iterable

__version__ = "0.3.0"

_LIBRARIES = (
    "jax",
    "jaxlib",
    "diffrax",
    "equinox",
    "optax",
    "numpy",
    "scipy",
    "sympy",
    "matplotlib",
)


def versions(libraries: Iterable[str] = _LIBRARIES) -> dict[str, str]:
    import platform  # like the rest, not needed to start

    own = {"jaxepi": __version__, "python": platform.python_version()}
    return own | {name: _version(name) for name in libraries}


@functools.cache
def _version(library: str) -> str:
    from importlib.metadata import version  # slow to import, and --help has no use for it

    return version(library)

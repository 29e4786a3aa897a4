"""Where executables are stored. Only the command line sets it, before JAX is imported."""

from pathlib import Path

folder: Path | None = None

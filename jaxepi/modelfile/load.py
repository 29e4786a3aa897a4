"""`load`: a model from its file."""

import os
from collections.abc import Mapping
from typing import Any

from jaxepi.model.base import Model
from jaxepi.model.file_model import from_spec
from jaxepi.modelfile.reader import read_spec


def load(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Model:
    """Read a built-in model by name, or a model file by path.

    `overrides` sets parameters, initial values, held controls or `horizon`, and is checked as the
    file is. Bad input raises `ModelError`.
    """
    return from_spec(read_spec(source, overrides))

"""A fit, with what it was asked."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from jaxepi.fitting.result import Fit
from jaxepi.model.spec import Spec


@dataclass(frozen=True)
class Estimation:
    spec: Spec
    fit: Fit
    data: pd.DataFrame  # as from `read_data`
    observe: Mapping[str, str]
    likelihood: str
    folder: str = "."  # where its model file is to be kept

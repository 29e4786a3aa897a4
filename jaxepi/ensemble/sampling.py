"""Members of an ensemble: draws of a model's uncertain values."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import stats

from jaxepi.ensemble.memory import drawing_bytes, require_memory
from jaxepi.errors import ModelError
from jaxepi.limits import MAX_MEMBERS
from jaxepi.model.base import Model
from jaxepi.model.spec import Distribution
from jaxepi.model.validate import check_count, check_model, value_of
from jaxepi.text.suggest import suggest

Draws = dict[str, Float[np.ndarray, "members *shape"]]
Members = int | Mapping[str, ArrayLike]
Design = Literal["lhs", "sobol", "random", "saltelli"]

_FAMILIES: dict[str, Any] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": stats.loguniform,
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "triangular": lambda low, mode, high: stats.triang(
        (mode - low) / (high - low), low, high - low
    ),
    "beta": stats.beta,
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
}


def is_listed(distribution: Any) -> bool:
    return isinstance(distribution, Distribution) and distribution.kind == "draws"


def _listed_draws(model: Model, listed: Mapping[str, Distribution], unit: np.ndarray) -> Draws:
    """Whole rows, so that the values keep their joint distribution."""
    table = {}
    for name, distribution in listed.items():
        value = value_of(model, name)
        if len(distribution.arguments) % value.size:
            raise ModelError(f"Each draw of {name} needs {value.size} numbers.")
        table[name] = np.reshape(distribution.arguments, (-1, *value.shape))
    table = _from_table(model, table)
    return {name: column[(unit * len(column)).astype(int)] for name, column in table.items()}


def frozen(name: str, distribution: Any) -> Any:
    """A `scipy.stats` distribution, from one of those or from a model file's."""
    if isinstance(distribution, Distribution):
        return _FAMILIES[distribution.kind](*distribution.arguments)
    if not hasattr(distribution, "ppf"):
        raise ModelError(
            f"The uncertainty of {name} must be a frozen scipy.stats distribution, such as "
            f"scipy.stats.uniform(0.1, 0.4), not {distribution!r}."
        )
    return distribution


def _unit_points(count: int, size: int, design: Design, seed: int) -> Float[np.ndarray, "n size"]:
    rng = np.random.default_rng(seed)
    if design == "random":
        return rng.random((count, size))
    if design == "lhs":
        return stats.qmc.LatinHypercube(size, seed=rng).random(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # a power of two is only better
        if design == "sobol":
            return stats.qmc.Sobol(size, seed=rng).random(count)
        first, second = np.split(stats.qmc.Sobol(2 * size, seed=rng).random(count), 2, axis=1)
    return np.concatenate([first, second, *(np.where(one, second, first) for one in np.eye(size))])


def _from_distributions(
    model: Model, count: int, uncertainty: Mapping[str, Any], design: Design, seed: int
) -> Draws:
    if not uncertainty:
        raise ModelError(f"{model.name} has no [uncertainty] to sample: add one, or give draws.")
    if design not in get_args(Design):
        options = get_args(Design)
        raise ModelError(
            f"The design is {', '.join(options)}, not {design!r}.{suggest(design, options)}"
        )
    check_count("seed", seed, 2**63 - 1, least=0)
    listed = {name: given for name, given in uncertainty.items() if is_listed(given)}
    if listed and design == "saltelli":
        raise ModelError(
            f"Sobol indices need independent values, but {', '.join(listed)} are joint draws."
        )
    shapes = {name: value_of(model, name).shape for name in uncertainty if name not in listed}
    sizes = [int(np.prod(shape)) for shape in shapes.values()] + [1] * bool(listed)
    points = np.split(_unit_points(count, sum(sizes), design, seed), np.cumsum(sizes)[:-1], axis=1)
    draws = _listed_draws(model, listed, points.pop()[:, 0]) if listed else {}
    for (name, shape), unit in zip(shapes.items(), points, strict=True):
        quantile = frozen(name, uncertainty[name]).ppf
        draws[name] = quantile(np.clip(unit, 1e-16, 1 - 1e-16).reshape(-1, *shape))
        if not np.isfinite(draws[name]).all():
            raise ModelError(f"The distribution of {name} is impossible: its draws are not finite.")
        if (
            (below := (draws[name] < 0).sum())
            and np.all(quantile(0.5) > 0)
            and np.all(quantile(0) == -np.inf)
        ):
            warnings.warn(
                f"{below:,} draws of {name} are negative; a lognormal or gamma has none.",
                stacklevel=4,
            )
    return draws


def _from_table(model: Model, table: Mapping[str, ArrayLike]) -> Draws:
    draws = {}
    for name in table.keys():  # noqa: SIM118 - a pandas or xarray table serves too
        shape = value_of(model, name).shape
        try:
            column = np.asarray(table[name], float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The draws of {name} are not all numbers: {error}.") from None
        if column.ndim == 0 or column.shape[1:] != shape:
            raise ModelError(f"The draws of {name} need a row of shape {shape} for each member.")
        if len(bad := np.argwhere(~np.isfinite(column))):
            raise ModelError(f"The draw of {name} for member {bad[0][0]} is missing or not finite.")
        draws[name] = column
    lengths = {name: len(column) for name, column in draws.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ModelError(f"A table of draws needs columns of one length above zero, not {lengths}.")
    return draws


def extent(
    model: Model, members: Members, design: Design, uncertainty: Mapping[str, Any] | None
) -> tuple[int, int]:
    """How many members there will be, and how many numbers vary in each, with nothing drawn."""
    check_model(model)
    if hasattr(members, "keys"):
        table = _from_table(model, members)  # type: ignore[arg-type]
        return len(next(iter(table.values()))), sum(column[0].size for column in table.values())
    check_count("members", members, MAX_MEMBERS)
    given = model.uncertainty if uncertainty is None else uncertainty
    drawn = sum(value_of(model, name).size for name in given)
    blocks = drawn + 2 if design == "saltelli" else 1
    check_count("members", members, MAX_MEMBERS // blocks)
    return int(members) * blocks, drawn  # type: ignore[arg-type]


def draw(
    model: Model, members: Members, seed: int, design: Design, uncertainty: Mapping[str, Any] | None
) -> Draws:
    if hasattr(members, "keys"):
        check_model(model)
        return _from_table(model, members)  # type: ignore[arg-type]
    count, drawn = extent(model, members, design, uncertainty)
    require_memory(count, drawing_bytes(drawn))
    given = model.uncertainty if uncertainty is None else uncertainty
    return _from_distributions(model, members, given, design, seed)  # type: ignore[arg-type]


def sample(
    model: Model,
    members: Members,
    seed: int = 0,
    *,
    design: Design = "lhs",
    uncertainty: Mapping[str, Any] | None = None,
) -> Model:
    """The model with a leading axis of members on every leaf, ready for `jax.vmap`.

    Args:
        model: the model.
        members: how many to draw; or a table of draws, such as a `grid` or a pandas DataFrame.
        seed: of the draws.
        design: Latin hypercube, scrambled Sobol or random. `"saltelli"` is for `sobol_indices`.
        uncertainty: frozen `scipy.stats` distributions by name, in place of the model's.
    """
    count, drawn = extent(model, members, design, uncertainty)
    leaves = sum(leaf.nbytes for leaf in jax.tree.leaves(model) if eqx.is_array(leaf))
    require_memory(count, leaves + 2 * 8 * drawn)
    draws = draw(model, members, seed, design, uncertainty)
    nominal = model.replace({name: column[0] for name, column in draws.items()})
    repeated = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)) if eqx.is_array(leaf) else leaf,
        nominal,
    )
    return repeated.replace(draws)


def grid(axes: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Draws:
    """A table of draws with every combination of the values given; the last varies fastest."""
    values = {name: np.ravel(axis) for name, axis in {**(axes or {}), **named}.items()}
    count = math.prod(len(axis) for axis in values.values())
    check_count("members", count, MAX_MEMBERS)
    require_memory(count, 8 * len(values))
    columns = np.meshgrid(*values.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(values, columns, strict=True)}

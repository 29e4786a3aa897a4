"""The priors of a Bayesian fit: their densities, and where those are above zero."""

import copy
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.ensemble.sampling import frozen, is_listed
from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.spec import Distribution
from jaxepi.model.validate import value_of
from jaxepi.strata import element_names, find_element

Range = tuple[np.ndarray, np.ndarray]


def import_numpyro() -> ModuleType:
    try:
        import numpyro
    except ImportError as error:
        raise ModelError(
            f"A Bayesian fit needs the extra 'bayes': pip install 'jaxepi[bayes]' ({error})."
        ) from None
    return numpyro


class Prior(NamedTuple):
    """The distribution of some entries of the flat vector of estimated values."""

    distribution: Any  # a model file's, or NumPyro's
    places: np.ndarray  # in the flat vector; it has the shape that the distribution expects
    # Onto a support that ties entries together, such as a simplex. Other supports are ranges.
    bijection: Any = None

    def log_density(self, x: Array) -> Float[Array, ""]:
        if not isinstance(prior := self.distribution, Distribution):
            return jnp.sum(prior.log_prob(x))
        if prior.kind == "triangular":
            low, mode, high = prior.arguments
            rising, falling = (x - low) / ((mode - low) or 1), (high - x) / ((high - mode) or 1)
            return jnp.log(jnp.where(x < mode, rising, falling)).sum()
        first, second = prior.arguments
        second = 1 / second if prior.kind == "gamma" else second  # NumPyro takes a rate
        names = {"loguniform": "LogUniform", "lognormal": "LogNormal"}
        family = getattr(import_numpyro().distributions, names.get(prior.kind, prior.kind.title()))
        return family(first, second, validate_args=False).log_prob(x).sum()

    def constrained(self, point: Array) -> tuple[Array, Float[Array, ""]]:
        """The bijection's values at a point of the sampler, and the log of its Jacobian.

        A simplex needs fewer coordinates than it has entries. The spare ones are standard normal.
        """
        shape = self.bijection.inverse_shape(self.places.shape)
        used, spare = jnp.split(point[self.places.ravel()], [math.prod(shape)])
        values = self.bijection(used.reshape(shape))
        stretch = self.bijection.log_abs_det_jacobian(used.reshape(shape), values)
        return values, jnp.sum(stretch) - spare @ spare / 2

    def draw(self, seed: int) -> Array:
        """One draw, for a chain to start from if the best fit lies outside the support."""
        expanded = self.distribution.expand(
            self.places.shape[: self.places.ndim - self.distribution.event_dim]
        )
        return expanded.sample(jax.random.PRNGKey(seed))


def find_priors(
    model: Model, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[list[Prior], dict[str, Range], list[str]]:
    """The priors, each name's range, and a note on those `given` that are not used.

    A group's own prior comes before its array's, and a given one before the model's.
    """
    tables = [
        {find_element(key, model.axes): (key, prior) for key, prior in table.items() if prior}
        for table in (given, model.uncertainty)
    ]
    priors, ranges, used, offset = [], {}, set[str](), 0
    for name in names:
        (array, element), shape = find_element(name, model.axes), value_of(model, name).shape
        labels = element_names(name, shape, model.axes.get(name, ()))
        entries: dict[str, tuple[Any, list[int]]] = {}
        for place, index in enumerate([element] if element else np.ndindex(shape)):
            keys = (array, index), (array, ())
            key, prior = next((t[k] for t in tables for k in keys if k in t), ("", None))
            if is_listed(prior) or not (
                isinstance(prior, Distribution) or hasattr(prior, "log_prob")
            ):
                raise ModelError(
                    f"{labels[place] if entries else name} has no prior: give it a distribution in "
                    "[uncertainty], or a NumPyro one in `priors`."
                )
            entries.setdefault(key, (prior, []))[1].append(place)
        low, high = np.empty((2, len(labels)))
        for key, (prior, chosen) in entries.items():
            places = np.reshape(chosen, shape if len(chosen) == len(labels) else -1)
            if isinstance(prior, Distribution):
                low[places], high[places] = frozen(key, prior).support()
                priors.append(Prior(prior, offset + places))
                continue
            places = _shaped_for(key, prior, places)
            low[places], high[places] = _range(prior)
            priors.append(Prior(_validating(prior), offset + places, _bijection(key, prior)))
        low = np.maximum(low, 0.0) if array in model.compartments else low
        ranges[name] = low.reshape(shape), high.reshape(shape)
        used, offset = used | set(entries), offset + len(labels)
    unused = ", ".join(key for key in given if key not in used)
    notes = [f"These priors are of no estimated value, and are not used: {unused}."]
    return priors, ranges, notes if unused else []


def _shaped_for(name: str, prior: Any, places: np.ndarray) -> np.ndarray:
    shape = (*getattr(prior, "batch_shape", ()), *getattr(prior, "event_shape", ()))
    places = places.reshape((1,) * (len(shape) - places.ndim) + places.shape)
    if any(
        own not in (1, size) for own, size in zip(shape[::-1], places.shape[::-1], strict=False)
    ):
        raise ModelError(
            f"The prior of {name} has the shape {shape}, but what is estimated from it has the "
            f"shape {np.squeeze(places).shape}."
        )
    return places


def _layers(prior: Any) -> tuple[Any, list[Any]]:
    """The innermost distribution, and the transforms that lead from it to the prior."""
    kinds = import_numpyro().distributions
    if isinstance(prior, kinds.Independent | kinds.ExpandedDistribution | kinds.MaskedDistribution):
        return _layers(prior.base_dist)
    if not isinstance(prior, kinds.TransformedDistribution):
        return prior, []

    def parts(transform: Any) -> list[Any]:
        if isinstance(transform, kinds.transforms.IndependentTransform):
            return parts(transform.base_transform)
        if isinstance(transform, kinds.transforms.ComposeTransform):
            return [part for each in transform.parts for part in parts(each)]
        return [transform]

    base, inner = _layers(prior.base_dist)
    return base, inner + [part for each in prior.transforms for part in parts(each)]


def _plain(constraint: Any) -> Any:
    """Without the wrappers that only say which axes form one event."""
    inner = getattr(constraint, "base_constraint", None)
    return constraint if inner is None else _plain(inner)


def _within(constraint: Any, low: Any = -np.inf, high: Any = np.inf) -> Range:
    """The part of a range that a constraint allows each entry."""
    kinds, constraint = import_numpyro().distributions.constraints, _plain(constraint)
    if isinstance(constraint, type(kinds.simplex) | type(kinds.positive_ordered_vector)):
        low = np.maximum(low, 0.0)
    return (
        np.maximum(low, getattr(constraint, "lower_bound", -np.inf)),
        np.minimum(high, getattr(constraint, "upper_bound", np.inf)),
    )


def _range(prior: Any) -> Range:
    """The least and the greatest value of each entry.

    NumPyro's `support` will not do. That of a transformed distribution is all that its last
    transform could give: every positive number, for one over a uniform value.
    """
    kinds, (base, transforms) = import_numpyro().distributions, _layers(prior)
    if isinstance(base, kinds.MixtureGeneral):
        lows, highs = zip(*map(_range, base.component_distributions), strict=True)
        low, high = np.min(np.broadcast_arrays(*lows), 0), np.max(np.broadcast_arrays(*highs), 0)
    elif isinstance(base, kinds.MixtureSameFamily):
        parts = base.component_distribution
        low, high = (np.broadcast_to(end, parts.shape()) for end in _range(parts))
        low, high = low.min(base.mixture_dim), high.max(base.mixture_dim)
    else:
        low, high = _within(base.support)
    for transform in transforms:
        if transform.domain.event_dim or transform.codomain.event_dim:
            low, high = _within(transform.codomain)
            continue
        low, high = _within(transform.domain, low, high)
        # A transform is monotone, but for the absolute value, which turns at zero.
        points = (np.broadcast_to(x, base.shape()) for x in (low, np.clip(0, low, high), high))
        images = np.array([transform(jnp.asarray(x, float)) for x in points])
        low, high = images.min(0), images.max(0)
    return low, high


def _bijection(name: str, prior: Any) -> Any:
    """From free coordinates onto the support, or None if that is a range for each entry."""
    kinds, (base, transforms) = import_numpyro().distributions, _layers(prior)
    if getattr(base.support, "is_discrete", False):
        raise ModelError(f"The prior of {name} is discrete, but the sampler needs a density.")
    tied = (_plain(base.support).event_dim, *(each.codomain.event_dim for each in transforms))
    if not any(tied):
        return None
    try:
        return kinds.transforms.ComposeTransform([kinds.biject_to(base.support), *transforms])
    except NotImplementedError:
        raise ModelError(f"NumPyro cannot sample within the prior of {name}.") from None


def _validating(part: Any) -> Any:
    """A copy in which every distribution has no density outside its support.

    Before version 0.22, NumPyro's `log_prob` ignores the support unless it is asked not to.
    """
    kinds = import_numpyro().distributions
    if isinstance(part, list):
        return list(map(_validating, part))
    if not isinstance(part, kinds.Distribution):
        return part
    checked = copy.copy(part)
    vars(checked).update({key: _validating(value) for key, value in vars(part).items()})
    # A general mixture claims the support of its first component alone.
    checked._validate_args = not isinstance(part, kinds.MixtureGeneral)
    return checked

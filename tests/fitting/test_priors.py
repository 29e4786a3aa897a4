"""A posterior keeps to its prior's support, even if the data prefer values outside it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi.fitting.priors import find_priors

dist = pytest.importorskip("numpyro.distributions")
transforms, Transformed = dist.transforms, dist.TransformedDistribution
RECIPROCAL = transforms.PowerTransform(-1.0)
LOW, HIGH = np.array([0.2, 0.3]), np.array([0.5, 0.9])
GROUPS = """
    strata.group = ["a", "b"]
    flows = ["-> X: k"]
    initial.X = [0, 0]
    parameters = { k = [0.3, 0.4], share = [0.5, 0.5], rank = [0.1, 0.2], gamma = 0.3 }
    uncertainty = { "k[a]" = { uniform = [1, 2] }, "k[b]" = { uniform = [3, 4] } }
"""


def either(*components):
    return dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), list(components))


def test_the_range_of_a_prior_is_that_of_its_draws(model_from):
    model, uniform = model_from(GROUPS), dist.Uniform(LOW, HIGH)
    periods = Transformed(uniform, RECIPROCAL)
    chain = transforms.ComposeTransform(
        [transforms.AffineTransform(0, -1), transforms.ExpTransform()]
    )
    cases = [
        (uniform, LOW, HIGH),
        (uniform.to_event(1), LOW, HIGH),
        (dist.Uniform(2.0, 5.0).expand([2]).to_event(1), 2, 5),
        (periods, 1 / HIGH, 1 / LOW),
        (Transformed(uniform.to_event(1), RECIPROCAL), 1 / HIGH, 1 / LOW),
        (Transformed(uniform, chain), np.exp(-HIGH), np.exp(-LOW)),
        (Transformed(dist.Beta(2, 2), transforms.AffineTransform(LOW, HIGH - LOW)), LOW, HIGH),
        (Transformed(dist.TruncatedNormal(3, 1, low=2), RECIPROCAL), 0, 0.5),
        (Transformed(dist.Normal(4, 0.5), RECIPROCAL), 0, np.inf),
        (dist.TruncatedNormal(0.4, 1, low=LOW, high=HIGH), LOW, HIGH),
        (dist.TruncatedNormal(0.4, 1, high=HIGH), -np.inf, HIGH),
        (dist.FoldedDistribution(dist.Uniform(-1.0, 3.0)), 0, 3),
        (dist.LogUniform(LOW, HIGH), LOW, HIGH),
        (dist.Pareto(LOW, 2.0), LOW, np.inf),
        (dist.InverseGamma(2.0), 0, np.inf),
        (dist.MultivariateNormal(LOW, np.eye(2)), -np.inf, np.inf),
        (either(dist.Uniform(1.0, 2.0), dist.Uniform(3.0, 4.0)), 1, 4),
    ]
    for prior, *ends in cases:
        found = find_priors(model, ["k"], {"k": prior})[1]["k"]
        np.testing.assert_allclose(found, [np.broadcast_to(end, 2) for end in ends], rtol=1e-12)

    _, ranges, notes = find_priors(model, ["k"], {"k[b]": dist.Uniform(5, 6), "kk": uniform})
    np.testing.assert_array_equal(ranges["k"], [[1, 5], [2, 6]])
    assert "not used: kk" in notes[0]


def test_a_mixture_has_no_density_between_its_parts(model_from):
    parts = Transformed(dist.Uniform(np.array([1.0, 4]), np.array([2.0, 5])), RECIPROCAL)
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), parts)
    (prior,), ranges, _ = find_priors(model_from(GROUPS), ["gamma"], {"gamma": mixture})
    assert ranges["gamma"] == pytest.approx((0.2, 1))
    density = np.exp(jax.vmap(prior.log_density)(np.array([0.22, 0.3, 0.8])))
    np.testing.assert_allclose(density, [0.5 / 0.22**2, 0, 0.5 / 0.8**2])


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("k", dist.Uniform(np.zeros(3), 1), r"has the shape \(3,\)"),
        ("gamma", dist.Uniform(LOW, HIGH), r"has the shape \(2,\)"),
        ("gamma", dist.Poisson(3.0), "discrete"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(name, prior, message, model_from):
    data = pd.DataFrame({"y": [1, 2]}, [1, 2])
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.fit_bayes(model_from(GROUPS), data, {"y": "gamma"}, [name], priors={name: prior})


@pytest.mark.slow
def test_posteriors_are_those_of_quadrature(model_from):
    """Each column counts one value, and all but the shares prefer what their priors rule out."""
    counts = {"gamma": 1, "k[a]": 1, "k[b]": 12, "share[a]": 9, "share[b]": 4}
    counts |= {"rank[a]": 8, "rank[b]": 5}
    data = pd.DataFrame({f"y{i}": [n] * 4 for i, n in enumerate(counts.values())}, [1, 2, 3, 4])
    priors = {
        "gamma": Transformed(dist.Uniform(2.0, 5.0), RECIPROCAL),
        "k": dist.TruncatedNormal(0.4, 1.0, low=LOW, high=HIGH).to_event(1),
        "share": dist.Dirichlet(np.array([2.0, 3.0])),
        "rank": Transformed(
            dist.Normal(-1.0, 1.0).expand([2]),
            [transforms.OrderedTransform(), transforms.ExpTransform()],
        ),
    }
    observe = {f"y{i}": f"10 * {name}" for i, name in enumerate(counts)}
    found = jaxepi.fit_bayes(
        model_from(GROUPS),
        data,
        observe,
        list(priors),
        likelihood="poisson",
        priors=priors,
        draws=6000,
    )

    assert any("gamma = 0.2, k[a] = 0.2, k[b] = 0.9." in warning for warning in found.warnings)

    def likelihood(name, x):
        return stats.poisson.pmf(counts[name], 10 * x) ** 4

    def check(draws, x, density):
        mean = np.average(x, weights=density)
        sd = np.sqrt(np.average((x - mean) ** 2, weights=density))
        assert abs(draws.mean() - mean) < 0.08 * sd
        assert draws.std() == pytest.approx(sd, rel=0.08)
        assert x.min() - 1e-3 < draws.min() and draws.max() < x.max() + 1e-3

    unit = (np.arange(1000) + 0.5) / 1000
    x = 0.2 + 0.3 * unit
    check(found.draws["gamma"], x, likelihood("gamma", x) / x**2)
    for i, name in enumerate(["k[a]", "k[b]"]):
        x = LOW[i] + (HIGH - LOW)[i] * unit
        check(found.draws["k"][:, i], x, likelihood(name, x) * stats.norm.pdf(x, 0.4))
    check(found.draws["share"][:, 0], unit, stats.beta.pdf(unit, 2 + 36, 3 + 16))
    np.testing.assert_allclose([*found.draws["share"].sum(1), found.estimates["share"].sum()], 1)
    first, gap = np.meshgrid(4 * unit - 3, 8 * unit - 7)
    a, b = np.exp(first), np.exp(first + np.exp(gap))
    density = stats.norm.pdf(first, -1) * stats.norm.pdf(gap, -1)
    check(
        found.draws["rank"][:, 1], b, density * likelihood("rank[a]", a) * likelihood("rank[b]", b)
    )
    assert (np.diff(found.draws["rank"]) > 0).all()


@pytest.mark.slow
def test_each_group_keeps_to_its_own_bounds(model_from):
    data = pd.DataFrame({"y[a]": [10, 20, 30], "y[b]": [60, 120, 180]}, [1, 2, 3])
    arguments = model_from(GROUPS), data, {"y": "100 * X"}, ["k"]
    options = {"likelihood": "poisson", "starts": 1, "draws": 10}
    found = jaxepi.fit(*arguments, bounds={"k": (LOW, HIGH)}, **options)
    np.testing.assert_allclose(found.estimates["k"], [0.2, 0.6], rtol=1e-5)
    with pytest.raises(jaxepi.ModelError, match=r"arrays of the shape \(2,\)"):
        jaxepi.fit(*arguments, bounds={"k": (np.zeros(3), 1)})

"""SBML's rules for events, for compartments that change size and for chance, against closed forms.

Each model holds many independent cases, so that few programs are compiled.
"""

import warnings

import jax
import libsbml
import numpy as np
import pytest

import jaxepi

T = np.linspace(0, 6, 13)
formula = libsbml.parseL3Formula


def new_model(species, parameters=(), size=1):
    """Return a level 3 document, whose species are in the compartment `c`."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    compartment = model.createCompartment()
    compartment.initDefaults(), compartment.setId("c"), compartment.setSize(size)
    for name, value in species.items():
        each = model.createSpecies()
        each.initDefaults(), each.setId(name), each.setCompartment("c")
        each.setInitialConcentration(value)
    for name, value in dict(parameters).items():
        each = model.createParameter()
        each.setId(name), each.setValue(value), each.setConstant(False)
    return document


def add_rule(document, name, text, kind="Rate"):
    rule = getattr(document.getModel(), f"create{kind}Rule")()
    rule.setVariable(name), rule.setMath(formula(text))


def add_reaction(document, sources, targets, law):
    reaction = document.getModel().createReaction()
    reaction.setId(f"r{document.getModel().getNumReactions()}")
    reaction.setReversible(False), reaction.setFast(False)
    for side, create in ((sources, reaction.createReactant), (targets, reaction.createProduct)):
        for name, count in side.items():
            reference = create()
            reference.setSpecies(name), reference.setStoichiometry(count)
            reference.setConstant(True)
    reaction.createKineticLaw().setMath(formula(law))
    return reaction


def add_event(document, text, *, early=True, persistent=True, initial=True, **values):
    event = document.getModel().createEvent()
    event.setUseValuesFromTriggerTime(early)
    trigger = event.createTrigger()
    trigger.setMath(formula(text))
    trigger.setPersistent(persistent), trigger.setInitialValue(initial)
    for name, value in values.items():
        assignment = event.createEventAssignment()
        assignment.setVariable(name), assignment.setMath(formula(value))


@pytest.fixture
def load(tmp_path):
    def read(document):
        libsbml.writeSBMLToFile(document, str(tmp_path / "model.xml"))
        return jaxepi.load(tmp_path / "model.xml")

    return read


def last(run, names):
    return {name: float(run[name][-1]) for name in names}


def test_events_on_one_date_take_their_values_when_they_say(load):
    species = {"X": 0, "S": 1000} | dict.fromkeys(["late", "kept", "lost", "after"], 0)
    document = new_model(species, {"a": 2, "b": 2, "twice": 0})
    add_rule(document, "X", "1")
    add_rule(document, "twice", "2 * S", "Assignment")
    add_event(document, "time > b", after="S")
    add_event(document, "time >= a", S="S / 2")
    add_event(document, "time >= b", X="X + twice")
    add_event(document, "time >= b", early=False, late="S")
    add_event(document, "time == b && S > 600", kept="1")
    add_event(document, "time == b && S > 600", persistent=False, lost="1")
    model, names = load(document), ["X", "late", "kept", "lost", "after"]
    together = last(jaxepi.simulate(model, times=T), names)
    assert together == pytest.approx({"X": 2006, "late": 500, "kept": 1, "lost": 0, "after": 500})
    sooner = last(jaxepi.simulate(model.replace(b=1.0), times=T), names)
    assert sooner == pytest.approx({"X": 2006, "late": 1000, "kept": 1, "lost": 1, "after": 1000})
    later = last(jaxepi.simulate(model.replace(b=3.0), times=T), names)
    assert later == pytest.approx({"X": 1006, "late": 500, "kept": 0, "lost": 0, "after": 500})


def test_events_at_one_threshold_swap_values_and_cancel_each_other(load):
    species = {"I": 10, "J": 10, "X": 0, "A": 1, "B": 2, "C": 0, "D": 0, "E": 0}
    document = new_model(species, {"slope": 1, "flag": 0})
    add_reaction(document, {}, {"I": 1}, "0.4 * I")
    add_rule(document, "X", "1")
    add_rule(document, "J", "slope")
    add_event(document, "I >= 100", early=False, persistent=False, I="I / 2")
    add_event(document, "2 * I > 200", early=False, persistent=False, I="I / 2")
    add_event(document, "X >= 1.2", A="B", flag="1")
    add_event(document, "3 * X >= 3.6", B="A")
    # Both are set off by another event.
    add_event(document, "flag == 1", C="5")
    add_event(document, "flag > 0", D="C + 1")
    # Turning J back does not make its trigger false at that instant.
    add_event(document, "J >= 12.2", slope="-1")
    add_event(document, "J >= 19", J="0")
    add_event(document, "J >= 12.2", persistent=False, E="7")
    found = last(jaxepi.simulate(load(document), times=[0, 5.9]), "IABCDE")
    expected = {"I": 5 * np.exp(0.4 * 5.9), "A": 2, "B": 1, "C": 5, "D": 1, "E": 7}
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [">=", ">"])
def test_a_dated_event_meets_conditions_that_name_its_date(load, sign):
    document = new_model({"I": 10, "A": 0, "B": 0, "C": 0}, {"day": 2.2})
    add_rule(document, "I", "1")
    add_event(document, f"time {sign} day", I="0")
    add_event(document, f"time {sign} day && I > 5", A="A + I")
    add_event(document, f"time {sign} 2.2 && I > 6", B="B + I")
    add_event(document, f"time {sign} 2.2 && I > 7", I="0")
    add_event(document, f"time {sign} day && I > 8", persistent=False, C="I")
    found = last(jaxepi.simulate(load(document), times=T), "IABC")
    assert found == pytest.approx({"I": 3.8, "A": 12.2, "B": 12.2, "C": 0})


@pytest.mark.slow
def test_derivatives_pass_through_values_that_are_kept(load):
    document = new_model({"I": 0, "S": 100, "V": 0, "W": 0, "Y": 0}, {"day": 2, "level": 8})
    add_rule(document, "I", "2")
    add_rule(document, "S", "3")
    add_event(document, "time >= day", S="S / 2")
    add_event(document, "time >= day && Y >= 0", V="S")
    add_event(document, "I >= level", S="0")
    add_event(document, "I >= level", W="S")
    model = load(document)

    def kept(values):
        run = jaxepi.simulate(model.replace(day=values[0], level=values[1]), times=T)
        return run["V"][-1], run["W"][-1]

    # V = 100 + 3 day, and W = V / 2 + 3 (level / 2 - day).
    slopes = jax.jacfwd(kept)(np.array([2.0, 8.0]))
    np.testing.assert_allclose(slopes, [[3, 0], [-1.5, 1.5]], atol=1e-6)


@pytest.mark.slow
def test_each_part_of_a_trigger_keeps_its_own_sign(load):
    firings = {
        "time >= 4.5 && Y >= 0": [4.5],
        "time >= 4.5 && Y > 0": [],
        "time >= 2 && !(Y < 0) && X > 1": [2],
        "X > 2.7 && Y <= 0": [2.7],
        "time >= 3 || Y > 0": [3],
        "time >= 1 && (Y >= 0 || X > 9)": [1],
        "time > 5.2 && time < 5.201 && X > 1": [5.2],
        "time % 2.5 >= 2.499": [2.499, 4.999],
    }
    counters = [f"n{k}" for k in range(len(firings))]
    document = new_model(dict.fromkeys(["X", "Y", *counters], 0))
    add_rule(document, "X", "1")
    for name, trigger in zip(counters, firings, strict=True):
        add_event(document, trigger, **{name: f"{name} + 1"})
    run = jaxepi.simulate(load(document), times=T)
    for name, (trigger, times) in zip(counters, firings.items(), strict=True):
        assert run[name].tolist() == np.searchsorted(times, T, side="right").tolist(), trigger


@pytest.mark.parametrize("written", [0, 2])
def test_time_zero_follows_the_values_that_are_set(load, written):
    # By trigger, how often it fires for a start of -1, 0 and 2, if it was true before and if not.
    counts = {
        "time >= start": ([0, 0, 1], [1, 1, 1]),
        "time > start": ([0, 1, 1], [1, 1, 1]),
        "time == start": ([0, 0, 1], [0, 1, 1]),
        "time % 2.5 == start": ([0, 2, 2], [0, 3, 2]),
        "start < 1": ([0, 0, 0], [1, 1, 0]),
    }
    names = [f"n{k}" for k in range(2 * len(counts))]
    document = new_model(dict.fromkeys(["X", *names], 0), {"start": written})
    add_rule(document, "X", "1")
    for k, name in enumerate(names):
        add_event(document, list(counts)[k // 2], initial=k % 2 == 0, **{name: f"{name} + 1"})
    model = load(document)
    runs = [jaxepi.simulate(model.replace(start=start), times=T) for start in (-1.0, 0.0, 2.0)]
    found = [[run[name][-1] for run in runs] for name in names]
    assert found == [row for pair in counts.values() for row in pair]


@pytest.mark.slow
def test_a_condition_that_fires_at_the_start_is_not_said_to_be_missed(load):
    document = new_model({"I": 10, "A": 0, "B": 0})
    add_rule(document, "I", "10")
    add_event(document, "I > 50", initial=False, A="A + 1")
    add_event(document, "I > 50", initial=False, B="B + A + 1")
    model = load(document)
    with warnings.catch_warnings(action="error"):
        waits, holds = (jaxepi.simulate(model.replace(I=x), times=T) for x in (12.0, 60.0))
    assert waits["A"].tolist() == waits["B"].tolist() == (T > 3.8).tolist()
    assert holds["A"].tolist() == holds["B"].tolist() == [1] * len(T)


@pytest.mark.parametrize(("kind", "size"), [("Rate", "1"), ("Assignment", "2 + G")])
def test_a_compartment_that_grows_dilutes_its_species(load, kind, size):
    document = new_model({"A": 3, "B": 1, "H": 4, "K": 5, "R": 1, "G": 0}, {"x": 0}, size=2)
    species = document.getModel().getSpecies
    species("B").setBoundaryCondition(True), species("K").setConstant(True)
    species("H").setHasOnlySubstanceUnits(True), species("H").setInitialAmount(4)
    add_rule(document, "c", size, kind)
    species("G").setHasOnlySubstanceUnits(True), species("G").setInitialAmount(0)
    add_rule(document, "G", "1")
    add_rule(document, "x", "B")
    add_rule(document, "R", "1")
    add_reaction(document, {"A": 1}, {"H": 2}, "0.5 * A * c")
    run, c, amount = jaxepi.simulate(load(document), times=T), 2 + T, 6 * np.exp(-T / 2)
    expected = {"A": amount / c, "B": 2 / c, "H": (16 - 2 * amount) / c, "K": 10 / c}
    for name, values in (expected | {"R": 1 + T, "x": 2 * np.log(c / 2)}).items():
        np.testing.assert_allclose(run[name], values, rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_an_event_that_resizes_a_compartment_keeps_the_amounts(load):
    document = new_model({"A": 3, "B": 1}, size=2)
    add_reaction(document, {}, {"A": 1}, "1")
    add_event(document, "time >= 2", c="2 * c")
    add_event(document, "time >= 4", B="5")
    run, c = jaxepi.simulate(load(document), times=T), np.where(T < 2, 2, 4)
    np.testing.assert_allclose(run["A"], (6 + T) / c)
    np.testing.assert_allclose(run["B"], np.where(T < 4, 2 / c, 5))


@pytest.mark.parametrize("changed_by", ["Rate", "Assignment", "event"])
def test_variable_stoichiometry_is_refused_by_name(load, changed_by):
    document = new_model({"A": 3, "B": 0})
    add_reaction(document, {"A": 1}, {"B": 1}, "A").getProduct(0).setId("n")
    if changed_by == "event":
        add_event(document, "time >= 1", n="2")
    else:
        add_rule(document, "n", "1 + time", changed_by)
    with pytest.raises(jaxepi.ModelError, match=r"variable stoichiometry.* 'B' .* 'r1'"):
        load(document)


def assert_moments(sample, mean, variance):
    assert np.mean(sample) == pytest.approx(mean, abs=4 * np.sqrt(variance / len(sample)))
    assert np.var(sample) == pytest.approx(variance, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "steps"])
def test_chance_counts_amounts_in_a_compartment_of_any_size(load, method):
    document = new_model({"X": 50, "B": 0, "R": 0, "Source": 2.5, "Y": 0}, size=2)
    document.getModel().getSpecies("Source").setBoundaryCondition(True)
    add_rule(document, "Y", "2 * X", "Assignment")
    add_reaction(document, {"X": 1}, {"X": 2}, "0.1 * X * c")
    add_reaction(document, {"X": 1}, {}, "0.1 * X * c")
    add_reaction(document, {}, {"B": 5}, "1")
    add_reaction(document, {"B": 1}, {}, "0.2 * B * c")
    add_reaction(document, {"Source": 1}, {"R": 1}, "0.4 * Source")
    add_reaction(document, {"R": 1}, {}, "0.1 * R * c")
    add_event(document, "time >= 5", R="25")
    runs = jaxepi.simulate_stochastic(load(document), times=[10.0], runs=4000, method=method)
    amount, stays = {name: 2 * runs[name][:, 0] for name in "XBRY"}, np.exp(-0.5)
    assert_moments(amount["X"], 100, 200)  # critical birth and death
    batches = 25 * (1 - np.exp(-2))
    assert_moments(amount["B"], batches, batches + 50 * (1 - np.exp(-4)))
    arrivals = 10 * (1 - stays)
    assert_moments(amount["R"], 50 * stays + arrivals, 50 * stays * (1 - stays) + arrivals)
    assert (amount["Y"] == 2 * amount["X"]).all() and (runs["Source"] == 2.5).all()


def test_chance_follows_the_rules_of_events_and_reports_concentrations(load):
    document = new_model({"I": 0, "S": 1000, "V": 0, "once": 0})
    document.getModel().getSpecies("I").setHasOnlySubstanceUnits(True)
    add_reaction(document, {}, {"I": 1}, "2")
    add_event(document, "I >= 5", S="S / 2", c="4")
    add_event(document, "I > 4.5", V="S")
    for _ in range(2):
        add_event(document, "V > 0 && once == 0", early=False, persistent=False, once="once + 1")
    runs = jaxepi.simulate_stochastic(load(document), times=[9.0], runs=2000)
    fired = runs["c"][:, 0] == 4
    assert fired.mean() > 0.99
    assert_moments(runs["I_amount"][:, 0], 18, 18)
    for name, value in {"S": 125, "V": 250, "once": 1}.items():
        assert (runs[name][fired] == value).all(), name

"""From a built-in name or a path to a checked `Spec`, without importing JAX or NumPy."""

import os
from collections.abc import Mapping
from typing import Any

from jaxepi.model.spec import Spec, Structure
from jaxepi.modelfile.claims import read_claims
from jaxepi.modelfile.control import (
    read_constraint,
    read_control,
    read_costs,
    read_decision,
    read_strategy,
)
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.dynamics import (
    read_equations,
    read_flows,
    read_infected,
    read_new_infections,
    read_outputs,
    read_volumes,
)
from jaxepi.modelfile.entries import Entry, entry_of
from jaxepi.modelfile.events import read_event
from jaxepi.modelfile.files import builtin_names, read_files
from jaxepi.modelfile.locations import Place
from jaxepi.modelfile.scope import Scope
from jaxepi.modelfile.ties import with_ties
from jaxepi.modelfile.uncertainty import read_uncertainty
from jaxepi.modelfile.values import (
    SETTABLE,
    check_initial,
    read_horizon,
    read_initial,
    read_parameter,
    read_setting,
)
from jaxepi.strata import Value, find_element, with_element
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

__all__ = ["builtin_names", "read_spec"]

# Each suspected misspelling is compared with every inherited name.
_MOST_SUSPECTS = 20


def read_spec(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Spec:
    """Read and check a model, raising `ModelError` for any fault in it.

    `overrides` gives numbers or constant expressions for parameters, initial values, held
    controls and `horizon`; for an array also a list, or one group as `beta[40+]`.
    """
    document = Document(read_files(source))
    tables = document.tables
    if not tables["initial"]:
        raise document.place.error(
            "the model has no compartments: list them, with their initial values, in [initial]."
        )
    scope = Scope(document)
    objective = Entry("objective", tables["objective"], document.place).table(
        keys=("horizon", "running", "terminal", "maximize")
    )
    parameters = {
        name: read_parameter(entry, scope, document.overridden.get(("parameters", name), ()))
        for name, entry in tables["parameters"].items()
    }
    scope.shape_definitions(varying=False)
    initial = {
        name: read_initial(entry, scope, document.overridden.get(("initial", name), ()))
        for name, entry in tables["initial"].items()
    }
    controls = {name: read_control(entry, scope) for name, entry in tables["controls"].items()}
    scope.shape_definitions(varying=True)

    settings, new_horizon = _read_overrides(overrides or {}, scope)
    decisions = {name: read_decision(entry, scope) for name, entry in tables["decisions"].items()}
    horizon = _horizon(objective, new_horizon, decisions, scope)
    off = {name: control.off for name, control in controls.items()}
    settings = _whole_arrays(settings, {**parameters, **initial, **off}, scope)
    initial = {name: settings.get(name, value) for name, value in initial.items()}
    infected = read_infected(document)
    running, terminal = read_costs(objective, scope)
    name, title = document.keys.get("name"), document.keys.get("title")

    structure = Structure(
        name=(name.text().strip() if name else "") or document.files[0].path.stem,
        title=" ".join(title.text().split()) if title else "",
        compartments=tuple(initial),
        infected=infected,
        flows=read_flows(document, scope),
        equations=read_equations(document, scope),
        new_infections=read_new_infections(document, scope, infected),
        derived_initial=tuple(
            (n, v) for n, v in initial.items() if not isinstance(v, float | tuple)
        ),
        definitions=tuple(scope.definitions.items()),
        controls=tuple(controls.items()),
        horizon=horizon,
        running=running,
        terminal=terminal,
        strategies=tuple((n, read_strategy(e, scope)) for n, e in tables["strategies"].items()),
        constraints=tuple((n, read_constraint(e, scope)) for n, e in tables["constraints"].items()),
        uncertainty=tuple(read_uncertainty(document, scope)),
        assumed=frozenset(document.assumed - {*settings, *(["horizon"] if new_horizon else [])}),
        claims=read_claims(document, scope),
        strata=scope.strata,
        axes=tuple((n, axes) for n, axes in scope.axes.items() if axes),
        events=tuple((n, read_event(e, scope)) for n, e in tables["events"].items()),
        decisions=tuple(decisions.items()),
        outputs=read_outputs(document, scope),
        volumes=read_volumes(document, scope),
        maximize="maximize" in objective and objective["maximize"].flag(),
    )
    spec = Spec(
        with_ties(structure),
        parameters={name: settings.get(name, value) for name, value in parameters.items()},
        initial={
            name: value for name, value in initial.items() if isinstance(value, float | tuple)
        },
        held={name: settings.get(name, control.off) for name, control in controls.items()},
        sources=(*((f.label, f.text) for f in document.files), *scope.data_files.items()),
        descriptions=document.descriptions,
    )
    _check_misspelt_parameters(document, scope)
    numbers = {n: v for n, v in settings.items() if n in parameters and isinstance(v, float)}
    changed = ", ".join(f"{n} = {value:g}" for n, value in numbers.items())
    _check_values(spec, {}, f"with {changed}, " if changed else "", document, scope)
    for label, strategy in structure.strategies:
        if strategy.set:
            _check_values(spec, strategy.set, f"in the strategy '{label}', ", document, scope)
    return spec


def _read_overrides(
    overrides: Mapping[str, Any], scope: Scope
) -> tuple[dict[str, Value], float | None]:
    """The new values by name, and the new horizon."""
    settings, horizon = {}, None
    settable = [*scope.of_kind(*SETTABLE), "horizon"]
    for written, value in overrides.items():
        name = normalize(written).strip()
        entry = entry_of(name, value, Place(f"cannot set {excerpt(name)}"))
        if name == "horizon" and name not in scope.names:
            horizon = read_horizon(entry, scope)
        else:
            settings[name] = read_setting(entry, scope, settable)
    return settings, horizon


def _whole_arrays(
    settings: Mapping[str, Value], values: Mapping[str, Any], scope: Scope
) -> dict[str, Value]:
    """The settings, with those of single groups written into their arrays."""
    whole = {name: value for name, value in settings.items() if name in scope.names}
    for written, value in settings.items():
        name, index = find_element(written, scope.axes)
        if index:
            whole[name] = with_element(whole.get(name, values[name]), index, value)
    return whole


def _horizon(
    objective: dict[str, Entry], override: float | None, decisions: Mapping[str, Any], scope: Scope
) -> float | None:
    written = read_horizon(objective["horizon"], scope) if "horizon" in objective else None
    horizon = override or written
    if horizon is None and "horizon" in decisions and "horizon" not in scope.names:
        horizon = sum(decisions["horizon"]) / 2
    if objective and horizon is None:
        raise next(iter(objective.values())).error("[objective] has a cost, but no 'horizon'.")
    return horizon


def _check_values(
    spec: Spec, settings: Mapping[str, Value], context: str, document: Document, scope: Scope
) -> None:
    """The checks whose outcome depends on the values of the parameters."""
    parameters = {name: settings.get(name, value) for name, value in spec.parameters.items()}
    constants = scope.constants(
        {n: v for n, v in parameters.items() if isinstance(v, float)}, context
    )
    for name, expression in spec.structure.derived_initial:
        if name not in settings:
            check_initial(document.tables["initial"][name], expression, constants, context)


def _check_misspelt_parameters(document: Document, scope: Scope) -> None:
    """A slip in overriding a parameter would otherwise leave the old value in force, unseen."""
    inherited: dict[str, Entry] = {}
    for file in reversed(document.files):
        own = file.table("parameters")
        idle = [name for name in own if name not in scope.used and name not in inherited]
        for name in idle[:_MOST_SUSPECTS]:
            if hint := suggest(name, inherited):
                raise own[name].error(
                    f"'{name}' is not a parameter of the extended model, and nothing uses it.{hint}"
                )
        inherited |= own | file.table("definitions")

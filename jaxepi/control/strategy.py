"""Finding a strategy by its name."""

from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.goal import decisions_of
from jaxepi.model.spec import Strategy
from jaxepi.text.suggest import suggest


def find_strategy(model: Model, strategy: str | Strategy | None) -> tuple[str, Strategy]:
    """A strategy and its name. `None` means every control."""
    if not (model.controls or decisions_of(model)):
        raise ModelError(f"{model.name} has no controls to optimise, and no decisions.")
    name = "all" if strategy is None else strategy if isinstance(strategy, str) else "custom"
    if isinstance(strategy, str) and strategy not in model.strategies:
        raise ModelError(
            f"{model.name} has no strategy {strategy!r}, only {', '.join(model.strategies)}."
            + suggest(strategy, model.strategies)
        )
    found = model.strategies[strategy] if isinstance(strategy, str) else strategy
    if found is None and len(model.strategies) == 1:
        [(name, found)] = model.strategies.items()
    if not isinstance(found, Strategy):
        found = Strategy(tuple(model.controls if found is None else found))
    for control in found.optimize:
        if control not in model.controls:
            raise ModelError(
                f"Strategy {name} optimises {control!r}, which is not a control of {model.name}."
                + suggest(control, model.controls)
            )
    return name, found

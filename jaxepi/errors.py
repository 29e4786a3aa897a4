"""The two ways a call can fail, and a warning. Importing this module does not import JAX."""


class ModelError(ValueError):
    """Bad input: a model, file or option that cannot be used. The message names the cause."""


class SolveError(RuntimeError):
    """A computation that failed or did not converge.

    Attributes:
        result: what it had reached, or None.
    """

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


class NegativeWarning(UserWarning):
    """A compartment has fallen below zero."""

"""The reader's options, and how a message names one."""

from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

CHOICES = {
    "absent": ("missing", "zero"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma", ".", ","),
    "negative": ("error", "missing", "zero", "keep"),
    "repeated": ("error", "sum", "last"),
    "weeks": ("iso", "mmwr"),
}


def check_choices(**given: str | None) -> None:
    for name, value in given.items():
        if value is not None and value not in CHOICES[name]:
            choices = ", ".join(map(repr, CHOICES[name]))
            raise ModelError(f"{name} must be one of {choices}, not '{excerpt(str(value))}'.")


def option(name: str, values: str) -> str:
    """Both spellings, since the command and the function share their messages."""
    return f"--{name.replace('_', '-')} {values} ({name}= in Python)"

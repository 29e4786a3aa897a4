"""The connection to a Dask scheduler."""

import importlib.util
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jaxepi.cli.console import Console
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

TIMEOUT = 5  # seconds


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. Whatever stops the run is also raised."""
    before = logging.root.manager.disable
    if not os.environ.get("JAXEPI_TRACEBACK"):
        logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def connected(address: str | None, console: Console) -> Iterator[Any]:
    """A `Client`; without an address, `None`."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise ModelError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    if importlib.util.find_spec("distributed") is None:
        raise ModelError("--scheduler needs the extra 'dask': pip install 'jaxepi[dask]'.")
    from distributed import Client

    shown = excerpt(address, 100)
    console.progress(f"Connecting to {shown} ...")
    try:
        client = Client(address, timeout=TIMEOUT, set_as_default=False)
    except OSError:
        raise ModelError(
            f"no Dask scheduler answered at '{shown}' within {TIMEOUT} seconds. Check the address, "
            "and that 'dask scheduler' is running."
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"--scheduler: cannot use '{shown}' ({excerpt(str(error), 100)}). An address looks "
            "like tcp://127.0.0.1:8786."
        ) from None
    with _without_dask_logs():
        try:
            if not client.nthreads():
                console.progress("The scheduler has no workers yet: the run will wait for one.")
            yield client
        finally:
            with suppress(OSError):  # a lost scheduler must not cost the results
                client.close()

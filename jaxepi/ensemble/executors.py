"""Where chunks run: on this machine's threads, or on a Dask cluster."""

import functools
import itertools
import pickle
import queue
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import jax

from jaxepi.ensemble.chunk import Chunk, Outputs, this_worker
from jaxepi.ensemble.kernel import local_threads
from jaxepi.ensemble.sampling import Draws
from jaxepi.errors import SolveError
from jaxepi.tracing.flow import is_double

Work = Callable[[Draws], Outputs]
Chunks = Iterator[tuple[int, Draws]]
Finished = Generator[tuple[int, Chunk], None, None]

_SECONDS_BETWEEN_CHECKS = 1


class ClusterError(SolveError):
    """The cluster failed, and not the task."""


class _Precision(NamedTuple):
    """The caller's settings, which neither another thread nor another process inherits."""

    double: bool
    matmul: str | None

    @classmethod
    def current(cls) -> Self:
        return cls(is_double(), jax.config.values["jax_default_matmul_precision"])

    @contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.double), jax.default_matmul_precision(self.matmul):
            yield


def _bounded(
    submit: Callable[[Draws], Any], chunks: Chunks, room: Callable[[], int]
) -> Iterator[tuple[int, Any]]:
    """Futures as they finish, with few enough chunks under way to bound memory."""
    pending: dict[Any, int] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()
    while True:
        for index, draws in itertools.islice(chunks, max(0, room() - len(pending))):
            future = submit(draws)
            pending[future] = index
            future.add_done_callback(finished.put)
        if not pending:
            return
        # Asking for room again finds workers that have joined, and a scheduler that has gone.
        with suppress(queue.Empty):
            future = finished.get(timeout=_SECONDS_BETWEEN_CHECKS)
            yield pending.pop(future), future


def _on_thread(precision: _Precision, work: Work, draws: Draws) -> Chunk:
    with precision.applied():
        return Chunk(work(draws), this_worker())


def on_threads(work: Work, chunks: Chunks) -> Finished:
    """While one thread compiles, `jit` has the others wait for it."""
    threads = local_threads()
    pool = futures.ThreadPoolExecutor(threads)
    task = functools.partial(_on_thread, _Precision.current(), work)
    try:
        for index, future in _bounded(lambda d: pool.submit(task, d), chunks, lambda: 2 * threads):
            yield index, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=4)
def _unpacked(precision: _Precision, payload: bytes) -> Work:
    # A function unpickled anew for each chunk would be a new function, and compile again.
    with precision.applied():  # or JAX would round the model's values as it reads them
        return pickle.loads(payload)


def _on_worker(precision: _Precision, payload: bytes, draws: Draws) -> Chunk:
    return _on_thread(precision, _unpacked(precision, payload), draws)


def on_cluster(client: Any, work: Work, chunks: Chunks) -> Finished:
    """Each chunk carries its own inputs, so Dask can rerun it when its worker dies."""
    import cloudpickle
    from distributed import KilledWorker

    remote = functools.partial(_on_worker, _Precision.current(), cloudpickle.dumps(work))
    address = getattr(client.scheduler, "address", "an unknown address")
    unread = set()

    def submit(draws: Draws) -> Any:
        unread.add(future := client.submit(remote, draws, pure=False))
        return future

    def room() -> int:
        return 2 * max(2, sum(client.nthreads().values()))

    try:
        for index, future in _bounded(submit, chunks, room):
            if future.status == "error":
                failure = future.exception()
                break
            chunk = future.result()
            unread.remove(future)
            yield index, chunk
        else:
            return
    except Exception as error:  # which kind depends on what the client was doing at that moment
        raise ClusterError(
            f"Lost the Dask scheduler at {address} ({type(error).__name__})."
        ) from error
    finally:
        for future in unread:
            future.release()
    if isinstance(failure, KilledWorker):
        raise ClusterError(
            "Each Dask worker that took a certain chunk died, perhaps for lack of memory."
        ) from failure
    raise failure

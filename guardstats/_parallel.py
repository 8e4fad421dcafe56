"""Running independent tasks through joblib, with a progress bar where someone can see it."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from functools import cache
from numbers import Integral
from typing import Any

import sklearn
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from guardstats.exceptions import InputError

_BAR_DELAY_SECONDS = 2.0


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the scan)

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS from fighting the workers, and its sums in one order for any `n_jobs`."""
    pools = _thread_pools()
    if all(pool.num_threads == 1 for pool in pools.lib_controllers):
        return nullcontext()
    return pools.limit(limits=1)


class _Task:
    """A call, opaque to joblib's Dask backend.

    That backend scatters large arguments to one worker, where they are lost if it dies. Inside
    this object they travel with the task, which the scheduler can send again.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], settings: dict[str, Any]
    ) -> None:
        self.function, self.arguments = function, arguments
        # scikit-learn's settings belong to a thread, and no worker inherits them.
        self.settings = settings

    def run(self, *shared: Any) -> Any:
        with one_blas_thread(), sklearn.config_context(**self.settings):
            return self.function(*shared, *self.arguments)

    def run_on_cluster(self, shared: Any) -> Any:
        from distributed import Future

        # With one worker left, joblib runs the task here, and nobody has fetched the data.
        shared = shared.result() if isinstance(shared, Future) else shared
        # The outer tasks fill the cluster already, so work inside them stays where it is.
        with parallel_config(backend="sequential"):
            return self.run(shared)


def _identity(value: Any) -> Any:
    return value


def _dask_client() -> Any:
    return getattr(get_active_backend()[0], "client", None)


def _calls(function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[Any, ...]]) -> Any:
    """On Dask, make the shared data a task: each worker fetches it once, and it can be remade."""
    client, settings = _dask_client(), sklearn.get_config()
    if client is not None:
        shared = client.submit(_Task.run, _Task(_identity, (shared,), settings), pure=False)
    runner: Callable[..., Any] = _Task.run if client is None else _Task.run_on_cluster
    return (delayed(runner)(_Task(function, task, settings), shared) for task in tasks)


def _each(results: Iterable[Any]) -> Generator[Any, None, None]:
    yield from results


def _watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _check(n_jobs: int | None) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")


def n_workers(n_jobs: int | None) -> int:
    """Count the workers that `run_tasks` would have."""
    _check(n_jobs)
    return max(effective_n_jobs(n_jobs), 1)


def run_tasks(
    function: Callable[..., Any],
    shared: Any,
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
    prefer: str,
) -> Generator[Any, None, None]:
    """Yield ``function(shared, *task)`` for each task, in order."""
    _check(n_jobs)
    calls = _calls(function, shared, tasks)
    # Processes are joblib's default, and naming them would clash with require="sharedmem".
    hint = {} if prefer == "processes" else {"prefer": prefer}
    # The multiprocessing backend can only return all its results at once.
    streams = get_active_backend(**hint)[0].supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list", batch_size=1, **hint)
    # Closing the generator cancels the remaining tasks, as on Ctrl-C.
    with one_blas_thread(), closing(_each(parallel(calls))) as results:
        if progress is False or (progress is None and not _watched()):
            yield from results
            return
        from tqdm.auto import tqdm

        delay = 0 if progress else _BAR_DELAY_SECONDS
        yield from tqdm(results, description, len(tasks), leave=False, delay=delay)


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Map over memory-bound work on this machine, whatever backend is active."""
    on_cluster = _dask_client() is not None
    workers = 1 if on_cluster or len(items) < 4 else effective_n_jobs(n_jobs)
    if workers == 1:
        return map(function, items)
    parallel = Parallel(n_jobs=workers, backend="threading", return_as="generator")
    return parallel(delayed(function)(item) for item in items)

"""The tools of a simulation study: future populations, and replications that can be resumed.

Each future is given by its coefficients. The paper names the four families of futures and leaves
their definitions to its supplement. These definitions are ours.
"""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from guardstats._arguments import non_negative, one_of, seed_of, whole_number
from guardstats._files import replacing
from guardstats._parallel import run_tasks
from guardstats._typing import Array, Seed
from guardstats.estimators.simplex import square_root
from guardstats.evaluation.metrics import regret
from guardstats.exceptions import InputError
from guardstats.simulation.designs import Simulation, random_directions


def _frame(simulation: Simulation, futures: Array) -> pd.DataFrame:
    return pd.DataFrame(futures, columns=simulation.library.index).rename_axis("future")


def _perturbed_libraries(
    simulation: Simulation, uncertainty: Any, spread: float, count: int, rng: np.random.Generator
) -> Array:
    """Draw B + E, with E normal and E[EᵀΣE] = spread × V."""
    n_terms, size = simulation.library.shape
    if np.shape(uncertainty) != (size, size):
        raise InputError(
            f"uncertainty must be {size} by {size}, as results.uncertainty is for this design; "
            f"got shape {np.shape(uncertainty)}."
        )
    scaled = np.asarray(uncertainty) * non_negative("spread", spread) / n_terms
    noise = rng.standard_normal((whole_number("n_futures", count, 1), n_terms, size))
    root = linalg.cholesky(simulation.second_moment)
    return simulation.library.to_numpy() + np.linalg.solve(root, noise @ square_root(scaled))


def random_drift(
    simulation: Simulation, delta: float, *, n_futures: int = 300, rng: Seed = 0
) -> pd.DataFrame:
    """Draw futures β₀ + δu, with u a random direction of norm 1.

    Parameters
    ----------
    simulation : Simulation
        The present.
    delta : float
        How far each future lies from the target.
    n_futures : int
        How many to draw.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        The coefficients, a row for each future.
    """
    random, count = np.random.default_rng(seed_of(rng)), whole_number("n_futures", n_futures, 1)
    steps = random_directions(random, count, simulation.second_moment.to_numpy())
    return _frame(
        simulation, simulation.library[0].to_numpy() + non_negative("delta", delta) * steps
    )


def perturbed_hull(
    simulation: Simulation, uncertainty: Any, spread: float, *, n_futures: int = 300, rng: Seed = 0
) -> pd.DataFrame:
    """Draw futures (B + E)γ, with γ uniform on the simplex and E[EᵀΣE] = spread × V.

    Parameters
    ----------
    simulation : Simulation
        The present.
    uncertainty : array_like
        V, such as ``results.uncertainty``.
    spread : float
        The size of the perturbation, the paper's ε_v.
    n_futures, rng
        As in :func:`random_drift`.

    Returns
    -------
    DataFrame
        The coefficients, a row for each future.
    """
    random = np.random.default_rng(seed_of(rng))
    libraries = _perturbed_libraries(simulation, uncertainty, spread, n_futures, random)
    weights = random.dirichlet(np.ones(libraries.shape[2]), n_futures)
    return _frame(simulation, np.einsum("mpk,mk->mp", libraries, weights))


def adversarial_hull(
    simulation: Simulation,
    uncertainty: Any,
    reach: float,
    *,
    center: Literal["centroid", "target"] = "centroid",
    spread: float = 1.0,
    n_futures: int = 300,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Draw perturbed libraries, and in each take the allowed mixture farthest from the target.

    The adversary may choose γ = (1 − r)c + r·g, for any g in the simplex.

    Parameters
    ----------
    simulation, uncertainty
        As in :func:`perturbed_hull`.
    reach : float
        The paper's r, from 0 to 1.
    center : {"centroid", "target"}
        c: equal weights, or all weight on the target. These are the two adversarial families.
    spread, n_futures, rng
        As in :func:`perturbed_hull`.

    Returns
    -------
    DataFrame
        The coefficients, a row for each future.
    """
    one_of("center", center, ("centroid", "target"))
    if non_negative("reach", reach) > 1:
        raise InputError(f"reach must lie from 0 to 1; got {reach!r}.")
    random = np.random.default_rng(seed_of(rng))
    libraries = _perturbed_libraries(simulation, uncertainty, spread, n_futures, random)
    middle = libraries.mean(axis=2) if center == "centroid" else libraries[:, :, 0]
    # A convex distance is largest at a vertex.
    vertices = (1 - reach) * middle[:, None, :] + reach * libraries.transpose(0, 2, 1)
    gaps = vertices - simulation.library[0].to_numpy()
    farthest = ((gaps @ simulation.second_moment.to_numpy()) * gaps).sum(axis=2).argmax(axis=1)
    return _frame(simulation, vertices[np.arange(n_futures), farthest])


def worst_case_regret(simulation: Simulation, params: Any, futures: Any) -> float:
    """Give the largest regret of an estimate over some futures.

    Parameters
    ----------
    simulation : Simulation
        The present.
    params : array_like
        The estimate.
    futures : array_like
        The futures' coefficients, a row for each.

    Returns
    -------
    float
        The largest ‖β̂ − β_future‖² − ‖β₀ − β_future‖².
    """
    return float(np.max(regret(params, futures, simulation.library[0], simulation.second_moment)))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"A record may hold numbers, text and arrays; got {type(value).__name__}.")


def _run(function: Callable[[int], Iterable[Mapping[str, Any]]], seed: int) -> str:
    return json.dumps(list(function(seed)), default=_plain)


def replicate(
    function: Callable[[int], Iterable[Mapping[str, Any]]],
    n_replications: int,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run the replications of a simulation study through joblib.

    Parameters
    ----------
    function : callable
        Takes a seed, and gives a list of records: dicts of numbers, text and arrays.
    n_replications : int
        How many seeds to run. A longer run starts with the seeds of a shorter one.
    checkpoint : str or path, optional
        A folder that keeps each finished replication, so that a second call does only the rest.
        Use one folder for each study, and empty it when `function` changes.
    rng : int, Generator or None
        The seed of the seeds.
    n_jobs : int, optional
        joblib workers. The results do not depend on it.
    progress : bool, optional
        Show a progress bar; by default only on long runs in a terminal or a notebook.

    Returns
    -------
    DataFrame
        The records, with a ``replication`` column. Arrays become lists.
    """
    sequence = np.random.SeedSequence(seed_of(rng))
    count = whole_number("n_replications", n_replications, 1)
    seeds = (sequence.generate_state(count, np.uint64) >> np.uint64(12)).tolist()
    files = {} if checkpoint is None else {s: Path(checkpoint) / f"{s}.json" for s in seeds}
    texts = {seed: file.read_text() for seed, file in files.items() if file.exists()}
    todo = [seed for seed in seeds if seed not in texts]
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
    done = run_tasks(
        _run,
        function,
        [(seed,) for seed in todo],
        n_jobs=n_jobs,
        progress=progress,
        description="Replications",
        prefer="processes",
    )
    with closing(done):
        for seed, text in zip(todo, done, strict=True):
            texts[seed] = text
            if files:
                with replacing(files[seed]) as stream:
                    stream.write(text.encode())
    return pd.DataFrame(
        {"replication": i} | record for i, s in enumerate(seeds) for record in json.loads(texts[s])
    )

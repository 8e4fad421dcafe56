"""Running a study's replications in parallel, and resuming them."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import seed_of, whole_number
from guardstats._files import replacing
from guardstats._parallel import run_tasks
from guardstats._typing import Seed
from guardstats.exceptions import InputError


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

"""An exposure's effect at one hospital with 150 labels, adjusted for 300 simulated codes."""

import numpy as np
import pandas as pd

from guardstats import GUARD

rng, n = np.random.default_rng(0), 4_000
codes = rng.random((n, 300)) < 0.15
code_columns = [f"code{j}" for j in range(300)]
data = pd.DataFrame(codes, columns=code_columns).assign(
    site=np.repeat(["ours", "north", "south", "west"], n // 4),
    age=rng.integers(30, 80, n),
    sex=rng.choice(["F", "M"], n),
    exposure=codes[:, 3:20].sum(axis=1) / 2 + rng.normal(size=n),
)
burden = codes[:, :3] @ [1.5, -1.0, 1.0] + 0.12 * codes[:, 3:60].sum(axis=1)
y = 0.02 * data["age"] + 0.3 * data["exposure"] + burden + rng.normal(size=n)
data = data.assign(y=y.where((data["site"] != "ours") | (data.index < 150)))

results = GUARD.from_formula(
    "y ~ age + sex + exposure",
    data,
    domain="site",
    target="ours",
    candidates=code_columns,
    target_specific="exposure",
).fit()
print(results.summary(slim=True))

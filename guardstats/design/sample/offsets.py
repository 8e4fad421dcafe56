"""The `offset` and `exposure` arguments, which are added to the linear predictor."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.design.sample.scales import refuse_absurd
from guardstats.exceptions import InputError
from guardstats.families.family import Family, Poisson


def total_offset(family: Family, columns: Mapping[str, pd.Series], in_use: Array) -> Array:
    """Give offset + log exposure, checking the rows in use."""
    total = np.zeros(len(in_use))
    for argument, series in columns.items():
        if argument == "exposure" and not isinstance(family, Poisson):
            raise InputError("exposure needs family='poisson'. For another family, use offset.")
        label = label_of(argument, series.name)
        values = numbers_of(label, series)
        faults = {"missing": np.isnan(values), "infinite": np.isinf(values)}
        advice = "Give each row a finite offset"
        if argument == "exposure":
            faults |= {"zero": values == 0, "negative": values < 0}
            advice = "Give each row, labeled or not, a positive exposure"
        advice += ", or leave those rows out."
        if argument == "exposure" and (values[in_use] < 0).any():
            advice += " If it is a logarithm already, pass it as offset=."
        refuse_faults(label, faults, in_use, advice)
        if argument == "offset":
            refuse_absurd(family, label, values[in_use])
        total[in_use] += np.log(values[in_use]) if argument == "exposure" else values[in_use]
    return total

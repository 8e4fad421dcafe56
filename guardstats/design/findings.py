"""What is doubtful in a model's formula and data, gathered into warnings."""

import numpy as np

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.columns.plausibility import missing_codes
from guardstats.design.columns.units import other_units
from guardstats.design.formula.pitfalls import operator_findings
from guardstats.design.formula.specification import Specification
from guardstats.design.formula.syntax import describe
from guardstats.design.sample.domains import DomainCodes
from guardstats.design.sample.rows import complete_rows
from guardstats.exceptions import DataWarning, FormulaWarning


def input_doubts(of_formula: list[str], of_data: list[str]) -> tuple[Doubt, ...]:
    """Gather findings into one warning about the formula and one about the data."""
    return doubt(FormulaWarning, dict.fromkeys(of_formula), "Check the formula: {}.") + doubt(
        DataWarning, of_data, "Check the data: {}."
    )


def formula_findings(
    specification: Specification, columns: dict[str, CleanColumn], rows: Array
) -> list[str]:
    """Describe the terms that are probably mistakes, and refuse those that certainly are."""
    findings = list(specification.findings)
    for factor in specification.every_factor:
        if describe(factor.code).operands:
            known = rows & complete_rows({c: columns[c] for c in factor.columns}, rows, "drop")
            findings += operator_findings(
                factor, columns, np.flatnonzero(known), specification.namespace
            )
    return findings


def data_findings(
    specification: Specification,
    columns: dict[str, CleanColumn],
    domain_codes: DomainCodes,
    positions: list[Array],
    clusters: Array | None,
    exposure: Array | None = None,
    skip_outcome: bool = False,
) -> list[str]:
    """Describe what is doubtful in the columns; `positions` are each domain's rows.

    An outcome grows with its `exposure`, so it is in other units only if its rate is too. With
    `skip_outcome`, its units are left to its own reader.
    """
    in_use, rows = domain_codes.codes >= 0, np.concatenate(positions)
    quantities = {
        c for f in specification.every_factor for c in f.columns if not describe(f.code).is_coded
    }
    findings = list(domain_codes.findings)
    for name, cleaned in columns.items():
        if cleaned.mixed:
            findings.append(cleaned.mixed)
        if cleaned.from_text:
            findings.append(f"{name!r} holds numbers as text, and was read as numbers")
        if cleaned.labels is not None:
            findings += cleaned.labels.findings(repr(name), in_use, clusters)
        if cleaned.kind in ("float", "integer") and name in quantities:
            codes = missing_codes(name, cleaned, rows, name in specification.outcome.columns)
            units = other_units(name, cleaned, positions, domain_codes.labels)
            if units and exposure is not None and name in specification.outcome.columns:
                rate = CleanColumn("float", cleaned.values / exposure, cleaned.missing)
                if not other_units(name, rate, positions, domain_codes.labels):
                    units = []
            findings += codes or (
                [] if skip_outcome and name in specification.outcome.columns else units
            )
    return findings

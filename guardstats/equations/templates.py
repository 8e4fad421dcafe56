"""Each operation in the SQL that SQLite, DuckDB and PostgreSQL share, and where others differ.

A database may stop the whole query at an overflow, an underflow or a bad cast, and some have no
infinity. So a number {x}, {y} or {z} is either below `LARGEST` in size or NULL, which stands for
both NaN and infinity. Its extended form {X}, {Y} or {Z} tells those apart: it is ±`INFINITY` where
numpy's value is infinite.

Where a database cannot name a value, the expression's length multiplies by the times that each
template repeats an operand. A check in `HAZARDS` only adds to it.
"""

import math

LARGEST, INFINITY = "1e306", "1e307"
_COMPARISONS = {"eq": "=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# The logarithms of the smallest double and of `LARGEST`, rounded inwards, and of the largest.
_LOW, _HIGH, _OVERFLOW = -744, 704, 710


def _double(x: str) -> str:
    return f"CAST({x} AS DOUBLE PRECISION)"


def _log_size(x: str) -> str:
    return f"LN(NULLIF(ABS({x}), 0))"


def _rounded(x: str, constant: str) -> str:
    """Round x to the last binary digit of a larger constant, with ties to even."""
    return f"({x} + {constant} - {constant})"


def _side(x: str, low: int, high: int) -> str:
    """Give −1, 0 or 1 as x is below, between or above two bounds."""
    return f"SIGN(FLOOR(({x} + {-low}) / {high - low}e0))"


def _logarithm(base: int) -> str:
    """Give a logarithm that is whole at the base's powers. PostgreSQL has no LOG2."""
    ratio = _rounded(f"LN({_double('{x}')}) / {math.log(base)}e0", "384e0")
    return f"CASE WHEN {{x}} > 0 THEN {ratio} END"


def _is_number() -> str:
    """Test that text is a truth value or a number that a double holds.

    SQLite has no regular expressions, and the order of text depends on the collation. Trimming
    does not.
    """
    text, digits = "LOWER(TRIM({x}))", "0123456789"
    unsigned = f"LTRIM({text}, '+-')"
    tail = f"LTRIM({unsigned}, '{digits}.')"
    exponent = _double(f"'0' || LTRIM({tail}, 'e+-')")
    malformed = (
        f"LENGTH({text}) > 300 OR LENGTH(LTRIM({text}, '{digits}.e+-')) > 0"
        f" OR LENGTH({text}) > 1 + LENGTH({unsigned})"
        f" OR LENGTH(LTRIM(SUBSTR(LTRIM({unsigned}, '{digits}'), 2), '{digits}')) > LENGTH({tail})"
        f" OR LENGTH(LTRIM({unsigned}, '.')) = LENGTH({tail})"
    )
    marker = f"RTRIM({tail}, '{digits}')"
    usual = (
        f"LTRIM(RTRIM({{x}}, '{digits}'), '{digits}') IN ('', '.')"
        " AND LENGTH(RTRIM({x}, '.')) BETWEEN 1 AND 300"
    )
    return (
        f"(CASE WHEN {usual} THEN TRUE WHEN LOWER({{x}}) IN ('true', 'false') THEN TRUE"
        f" WHEN {malformed} THEN FALSE WHEN LENGTH({tail}) = 0 THEN TRUE"
        f" WHEN {marker} NOT IN ('e', 'e+', 'e-') OR {marker} = {tail} THEN FALSE"
        f" WHEN {marker} = 'e-' AND LTRIM({unsigned}, '0.') = {unsigned} THEN {exponent} < 324"
        f" ELSE {exponent} + LENGTH({text}) < 308 END)"
    )


# PostgreSQL has no MOD of doubles. With y split into two halves of 26 bits, as in Dekker's exact
# product, x − qy has no rounding error for |q| < 2²⁶. So 27 // 0.1 is 269, as in numpy.
_QUOTIENT = "FLOOR({x} / NULLIF({y}, 0) + 0.5e0)"
_HEAD = "(134217729 * {y} - (134217729 * {y} - {y}))".replace("{y}", _double("{y}"))
_REMAINDER = f"({{x}} - {_QUOTIENT} * {_HEAD} - {_QUOTIENT} * ({{y}} - {_HEAD}))"
_OVERSHOT = f"CASE WHEN SIGN({_REMAINDER}) * SIGN({{y}}) < 0 THEN 1 ELSE 0 END"

_LOG_POWER = f"({{y}} + 1e-200 - 1e-200) * {_log_size('{x}')}"
_NO_ROOT = "WHEN {X} < 0 AND {Y} <> FLOOR({Y}) THEN NULL"
_GROWTH = "SIGN(ABS({X}) - 1) * SIGN({Y})"

# A date is the text 'YYYY-MM-DD hh:mm:ss'.
_FIELDS = [f"SUBSTR({{x}}, {i}, {2 if i > 1 else 4})" for i in (1, 6, 9, 12, 15, 18)]
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND = map(_double, _FIELDS)
# Years that start in March have their leap day last.
_YEARS = f"FLOOR({_YEAR} + ({_MONTH} - 3) / 12)"
_MONTHS = f"({_MONTH} + CASE WHEN {_MONTH} < 3 THEN 9 ELSE -3 END)"
_DAYS = (
    f"FLOOR(365.25e0 * {_YEARS}) - FLOOR({_YEARS} / 100) + FLOOR({_YEARS} / 400)"
    f" + FLOOR((153 * {_MONTHS} + 2) / 5) + {_DAY} - 719469"
)

# Through text, a truth value is read too, and a 4-byte 27.1 is 27.1, as in `predict`.
_READ = f"CASE LOWER({{x}}) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 ELSE {_double('{x}')} END"

VALUES = {
    **{name: f"({{X}} {sign} {{Y}})" for name, sign in _COMPARISONS.items()},
    **{name: f"{name.upper()}({{x}})" for name in ("abs", "cos", "sin", "tan", "upper", "lower")},
    # Reading a column: {x} is its text, and {y} the column itself.
    "is_number": _is_number(),
    "read": _READ,
    # Only SQLite prints TRUE as 1, and only it prints a double too short to be read back.
    "read_exactly": (
        f"CASE WHEN CAST(TRUE AS VARCHAR) = '1' AND LOWER({{x}}) NOT IN ('true', 'false')"
        f" THEN {_double('{y}')} ELSE {_READ} END"
    ),
    "is_missing": "(COALESCE(LOWER(TRIM({x})), '') IN ('', 'nan', '-nan'))",
    # Casts.
    "as_double": _double("{x}"),
    "printed": "CAST({x} AS VARCHAR)",
    "as_digits": (
        "CASE WHEN ABS({x}) < 9e15 AND {x} = FLOOR({x}) THEN CAST(CAST({x} AS BIGINT) AS VARCHAR)"
        " ELSE CAST({y} AS VARCHAR) END"
    ),
    "timestamp": "(CAST({x} AS VARCHAR) || ' 00:00:00')",
    # Logic. A comparison with NULL counts as false, like one with NaN.
    "true": "(1 = 1)",
    "false": "(1 = 0)",
    "not": "({x} IS NOT TRUE)",
    "known": "({x} IS NOT NULL)",
    # Arithmetic. "within" adds a tiny {z} and takes it away, which rounds what is smaller to zero.
    "infinity": f"({{x}} * {INFINITY})",
    "finite": "{x}",
    "below": "{x}",
    "within": "({x} + {z} - {z})",
    "neg": "(-{x})",
    "add": "({x} + {y})",
    "sub": "({x} - {y})",
    "mul": "({x} * {y})",
    "divide_by_number": "({x} / {y})",
    "truediv": "({x} / NULLIF({y}, 0))",
    "floordiv": f"(1e0 * {_QUOTIENT} - {_OVERSHOT})",
    "mod": f"({_REMAINDER} + {{y}} * {_OVERSHOT})",
    "wrap": "({x} - {y} * FLOOR({x} / {y}))",
    "and_": _double("CAST(CAST({x} AS BIGINT) & CAST({y} AS BIGINT) AS BIGINT)"),
    "or_": _double("CAST(CAST({x} AS BIGINT) | CAST({y} AS BIGINT) AS BIGINT)"),
    "sign": "(1e0 * SIGN({X}))",
    "floor": "(1e0 * FLOOR({x}))",
    "ceil": "(1e0 * CEIL({x}))",
    "trunc": "(1e0 * SIGN({x}) * FLOOR(ABS({x})))",
    "rint": _rounded(_double("{x}"), f"{3 * 2**51}e0"),
    # Powers and logarithms. In "positive_power", |x| below {z} would underflow.
    "plain_power": "POWER({x}, {y})",
    "positive_power": "CASE WHEN ABS({x}) < {z} THEN 0e0 ELSE POWER({x}, {y}) END",
    "pow": (
        "CASE WHEN CASE SIGN({x}) WHEN 1 THEN 1 WHEN 0 THEN SIGN({y}) + 1"
        " WHEN -1 THEN FLOOR({y}) - CEIL({y}) + 1 END > 0"
        f" THEN POWER({_double('{x}')}, {{y}}) END"
    ),
    # Here {x} is a positive constant, and {z} is its logarithm.
    "exponential": (
        f"CASE {_side('({y} + 1 - 1) * {z}', _LOW, _HIGH)} WHEN -1 THEN 0e0"
        f" WHEN 0 THEN POWER({_double('{x}')}, {{y}}) END"
    ),
    "sqrt": "CASE WHEN {x} >= 0 THEN SQRT({x}) END",
    "cbrt": "(SIGN({x}) * POWER(ABS({x}), 0.3333333333333333e0))",
    "exp": f"CASE {_side('{X}', _LOW, _HIGH)} WHEN -1 THEN 0e0 WHEN 0 THEN EXP({{x}}) END",
    "log": "CASE WHEN {x} > 0 THEN LN({x}) END",
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "logit": "CASE WHEN {x} > 0 AND {x} < 1 THEN LN({x} / (1 - {x})) END",
    "arcsin": "CASE WHEN ABS({x}) <= 1 THEN ASIN({x}) END",
    "arcsinh": "ASINH({x})",
    "arctan": "ATAN({X})",
    "tanh": "TANH({X})",
    # The means.
    "expit": (
        f"CASE {_side('{X}', -700, 704)} WHEN -1 THEN 0e0 WHEN 1 THEN 1e0"
        f" ELSE 1 / (1 + EXP(-{_double('{x}')})) END"
    ),
    "risk": (
        f"CASE {_side('{x}', -700, 6)} WHEN -1 THEN 0e0 WHEN 1 THEN 1e0"
        f" ELSE 1 - EXP(-EXP({_double('{x}')})) END"
    ),
    "capped_exp": (
        f"CASE {_side('{x}', _LOW, 300)} WHEN -1 THEN 0e0 WHEN 1 THEN EXP(3e2)"
        f" ELSE EXP({_double('{x}')}) END"
    ),
    # Here the caller has made sure that the two cumulative hazards are not extreme.
    "survival": "EXP(-({x} + {y}))",
    "hazard": "EXP({x})",
    # Dates.
    "date_digits": f"({' || '.join(_FIELDS)})",
    "is_date": (
        f"(SUBSTR({{x}}, 5, 1) = '-' AND {_MONTH} BETWEEN 1 AND 12 AND {_DAY} BETWEEN 1 AND 31)"
    ),
    "year": _YEAR,
    "month": _MONTH,
    "day": _DAY,
    "seconds": f"(86400 * ({_DAYS}) + 3600 * {_HOUR} + 60 * {_MINUTE} + {_SECOND})",
    # Text. SQLite has no collation "C", but drops a subquery's collation without looking it up.
    "comparable": '(SELECT {x} COLLATE "C")',
    "concat": "({x} || {y})",
    "strip": "TRIM({x}, {y})",
    "replace": "REPLACE({x}, {y}, {z})",
    "length": "LENGTH({x})",
    "substring": (
        "SUBSTR(SUBSTR({x}, 1, CAST({z} AS INTEGER)), CAST({y} AS INTEGER) + 1,"
        " CAST({z} AS INTEGER))"
    ),
}

_ANY_SIZE = f"ABS({_log_size('{x}')}) > 300 OR ABS({_log_size('{y}')}) > 300"
_QUOTIENT_SIZE = f"{_log_size('{x}')} - {_log_size('{y}')} NOT BETWEEN {_LOW} AND {_HIGH}"
_INEXACT = f"ABS({_QUOTIENT}) > CASE WHEN {{y}} = {_HEAD} THEN 9e15 ELSE 67108864 END"

# Where an operation cannot be computed, so that the row gets NULL. Each condition is safe to
# evaluate once those before it are false.
HAZARDS = {
    "finite": [f"ABS({{x}}) >= {LARGEST}"],
    **{name: ["ABS({x}) >= {y}"] for name in ("below", "within")},
    "add": [f"ABS({{x}} + {{y}}) >= {LARGEST}"],
    "sub": [f"ABS({{x}} - {{y}}) >= {LARGEST}"],
    "mul": [f"{_log_size('{x}')} + {_log_size('{y}')} NOT BETWEEN {_LOW} AND {_HIGH}"],
    "divide_by_number": [_QUOTIENT_SIZE],
    "truediv": [_QUOTIENT_SIZE],
    "floordiv": [_ANY_SIZE, _INEXACT],
    "mod": [_ANY_SIZE, _INEXACT],
    "wrap": [_QUOTIENT_SIZE, "ABS({x} / {y}) > 1e9"],
    "pow": ["ABS({y}) > 1e300", f"{_LOG_POWER} NOT BETWEEN {_LOW} AND {_HIGH}"],
    "exponential": ["ABS({y}) > 1e300", f"{_LOG_POWER} BETWEEN {_HIGH} AND {_OVERFLOW}"],
    "exp": [f"{{x}} BETWEEN {_HIGH} AND {_OVERFLOW}"],
    **{name: ["ABS({x}) > 9e15 OR ABS({y}) > 9e15"] for name in ("and_", "or_")},
    # Spark rounds to an 8-byte integer.
    **{name: ["ABS({x}) > 9e18"] for name in ("floor", "ceil", "trunc")},
    "rint": ["ABS({x}) > 2e15"],
    # Within this, the products in a cumulative incidence are doubles.
    "hazard": ["ABS({x}) >= 100"],
}

# An operation's infinite values, where its entry in `VALUES` is NULL.
INFINITE_LIMITS = {
    **dict.fromkeys(("floor", "ceil", "trunc", "rint", "cbrt", "arcsinh"), "{X}"),
    **dict.fromkeys(("sqrt", "exp"), f"CASE WHEN {{X}} > 0 THEN {INFINITY} END"),
    **dict.fromkeys(
        ("log", "log2", "log10"),
        f"CASE SIGN({{X}}) WHEN 0 THEN -{INFINITY} WHEN 1 THEN {INFINITY} END",
    ),
    **dict.fromkeys(
        ("mul", "divide_by_number"), f"{INFINITY} * NULLIF(SIGN({{X}}) * SIGN({{Y}}), 0)"
    ),
    **dict.fromkeys(
        ("pow", "positive_power", "exponential"),
        f"CASE {_NO_ROOT} WHEN {_GROWTH} > 0 THEN CASE WHEN {{X}} < 0"
        f" AND {{Y}} <> 2e0 * FLOOR({{Y}} * 0.5e0) THEN -{INFINITY} ELSE {INFINITY} END END",
    ),
    "neg": "-{X}",
    "abs": "ABS({X})",
    "add": f"{INFINITY} * NULLIF(SIGN({{X}} + {{Y}}), 0)",
    "sub": f"{INFINITY} * NULLIF(SIGN({{X}} - {{Y}}), 0)",
    "truediv": (
        f"NULLIF(SIGN({{X}}), 0) * CASE WHEN {{y}} < 0 THEN -{INFINITY}"
        f" WHEN {{y}} >= 0 THEN {INFINITY} END"
    ),
    "logit": f"CASE {{x}} WHEN 0 THEN -{INFINITY} WHEN 1 THEN {INFINITY} END",
}
# These can make an infinite value out of finite ones.
UNBOUNDED = ("exp", "log", "log2", "log10", "logit", "pow", "exponential", "truediv")
# An operation's finite values at an infinite operand, where its entry in `VALUES` is NULL.
FINITE_LIMITS = {
    "truediv": f"CASE WHEN ABS({{Y}}) = {INFINITY} THEN 0e0 * {{x}} END",
    **dict.fromkeys(
        ("pow", "exponential"),
        f"CASE {_NO_ROOT} ELSE CASE {_GROWTH} WHEN -1 THEN 0e0 WHEN 0 THEN 1e0 END END",
    ),
}

_NUMBER = (
    "'^ *([+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e(-[0-9]+|[+]?0*[0-2]?[0-9]?[0-9]))?|true|false) *$'"
)


def mysql_text(text: str) -> str:
    """Write text that depends neither on NO_BACKSLASH_ESCAPES nor on the connection's encoding."""
    return f"_utf8mb4 X'{text.encode().hex()}'"


def _reading(number: str) -> dict[str, str]:
    return {"read": number, "read_exactly": number}


def _through_text(cast: str) -> dict[str, str]:
    return _reading(
        f"CASE LOWER(TRIM({{x}})) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 ELSE {cast} END"
    )


# sqlglot's IS NOT TRUE is no longer true at NULL in Snowflake, and is invalid in SQL Server.
_NOT = {"not": "(CASE WHEN {x} THEN 1 ELSE 0 END = 0)"}
_HYPERBOLIC = {
    "tanh": (
        "CASE WHEN ABS({X}) > 20 THEN SIGN({X}) WHEN ABS({x}) < 1e-5 THEN {x}"
        " ELSE 1 - 2 / (EXP(2 * {x}) + 1) END"
    ),
    "arcsinh": (
        "CASE WHEN ABS({x}) < 1e-5 THEN {x} WHEN ABS({x}) > 1e9 THEN SIGN({x}) * LOG(2 * ABS({x}))"
        " ELSE SIGN({x}) * LOG(ABS({x}) + SQRT({x} * {x} + 1)) END"
    ),
}
_ENDS = [mysql_text(part) for part in (r"^[\Q", r"\E]+|[\Q", r"\E]+\z")]

# sqlglot translates spelling, not behaviour. Here is what differs in meaning, and what sqlglot
# passes on although the database lacks it.
OWN = {
    "mysql": {
        **_HYPERBOLIC,
        **_through_text("CAST({x} AS DOUBLE)"),
        "is_number": f"(LOWER({{x}}) REGEXP {_NUMBER})",
        "printed": "(CONVERT({x} USING utf8mb4) COLLATE utf8mb4_bin)",
        # Even utf8mb4_bin ignores trailing spaces.
        "comparable": "CAST(CONVERT({x} USING utf8mb4) AS BINARY)",
        # Its TRIM takes off a string, not a set of letters.
        "strip": f"REGEXP_REPLACE({{x}}, CONCAT({', {y}, '.join(_ENDS)}), '')",
    },
    "tsql": {
        **_NOT,
        **_HYPERBOLIC,
        # It prints a double to six digits, and casts blank text to 0.
        **_reading("TRY_CAST({y} AS FLOAT)"),
        "is_number": "(TRY_CAST({y} AS FLOAT) IS NOT NULL AND {x} LIKE '%[0-9]%')",
        "printed": "(CAST({x} AS NVARCHAR(MAX)) COLLATE Latin1_General_100_BIN2)",
        "comparable": "CAST(CAST({x} AS NVARCHAR(MAX)) AS VARBINARY(MAX))",
        "timestamp": "(CONVERT(VARCHAR(40), {x}, 121) + ' 00:00:00')",
        # LEN leaves out trailing spaces.
        "length": "(LEN({x} + N'.') - 1)",
    },
    "spark": {
        **_through_text("TRY_CAST({x} AS DOUBLE)"),
        "is_number": f"(LOWER({{x}}) RLIKE {_NUMBER})",
        "comparable": "CAST({x} AS BINARY)",
    },
    "bigquery": {
        **_through_text("SAFE_CAST({x} AS FLOAT64)"),
        "is_number": f"REGEXP_CONTAINS(LOWER({{x}}), {_NUMBER})",
        "printed": "COLLATE(CAST({x} AS STRING), '')",
        "comparable": "CAST({x} AS BYTES)",
    },
    "snowflake": {
        **_NOT,
        # It prints a double too short to be read back.
        **_reading("CAST(CAST({y} AS VARIANT) AS DOUBLE)"),
        "is_number": f"REGEXP_LIKE(LOWER({{x}}), {_NUMBER})",
        "printed": "COLLATE(CAST({x} AS VARCHAR), '')",
        "comparable": "COLLATE({x}, 'utf8')",
    },
}

"""The same expression for other databases.

sqlglot quotes names and text, and translates each template: the types, the functions' names and
the operators. It translates spelling, not behaviour, so `_OWN` has what differs in meaning, and
what sqlglot passes on although the database lacks it.
"""

import re
from functools import cache
from types import ModuleType

from guardstats.results.equation.sql.portable import Sql
from guardstats.results.equation.sql.templates import VALUES

_NUMBER = (
    "'^ *([+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e(-[0-9]+|[+]?0*[0-2]?[0-9]?[0-9]))?|true|false) *$'"
)


def _mysql_text(text: str) -> str:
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
_ENDS = [_mysql_text(part) for part in (r"^[\Q", r"\E]+|[\Q", r"\E]+\z")]

_OWN = {
    "postgres": {
        **_reading(VALUES["read"]),
        "is_number": VALUES["is_number"],
        "as_text": '(CAST({x} AS TEXT) COLLATE "C")',
        "comparable": '({x} COLLATE "C")',
    },
    "mysql": {
        **_HYPERBOLIC,
        **_through_text("CAST({x} AS DOUBLE)"),
        "is_number": f"(LOWER({{x}}) REGEXP {_NUMBER})",
        "as_text": "(CONVERT({x} USING utf8mb4) COLLATE utf8mb4_bin)",
        # Even utf8mb4_bin ignores trailing spaces.
        "comparable": "CAST(CONVERT({x} USING utf8mb4) AS BINARY)",
        # Its TRIM takes off a string, not a set of letters.
        "strip": f"REGEXP_REPLACE({{x}}, CONCAT({', {y}, '.join(_ENDS)}), '')",
    },
    "tsql": {
        **_NOT,
        **_HYPERBOLIC,
        # sqlglot would take a condition's placeholder for a number, and compare it with 0.
        "indicator": VALUES["indicator"],
        "where": VALUES["where"],
        # It prints a double to six digits, and casts blank text to 0.
        **_reading("TRY_CAST({y} AS FLOAT)"),
        "is_number": "(TRY_CAST({y} AS FLOAT) IS NOT NULL AND {x} LIKE '%[0-9]%')",
        "as_text": "(CAST({x} AS NVARCHAR(MAX)) COLLATE Latin1_General_100_BIN2)",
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
        "as_text": "COLLATE(CAST({x} AS STRING), '')",
        "comparable": "CAST({x} AS BYTES)",
    },
    "snowflake": {
        **_NOT,
        # It prints a double too short to be read back.
        **_reading("CAST(CAST({y} AS VARIANT) AS DOUBLE)"),
        "is_number": f"REGEXP_LIKE(LOWER({{x}}), {_NUMBER})",
        "as_text": "COLLATE(CAST({x} AS VARCHAR), '')",
        "comparable": "COLLATE({x}, 'utf8')",
    },
}
DIALECTS = (*_OWN, "sqlite", "duckdb")


def sql_notation(dialect: str | None) -> Sql:
    """Choose the notation. SQLite and DuckDB take the portable one."""
    return _Translated(dialect) if dialect is not None and dialect in _OWN else Sql()


class _Translated(Sql):
    """The SQL of one database."""

    def __init__(self, dialect: str) -> None:
        super().__init__()
        self.dialect, self._nodes = dialect, _sqlglot().exp

    def compare_text(self, name: str, x: str, y: str) -> str:
        return self(name, self("comparable", x), self("comparable", y))

    def _quote_name(self, name: str) -> str:
        return self._nodes.to_identifier(name, quoted=True).sql(self.dialect)

    def _quote_text(self, text: str) -> str:
        if self.dialect == "mysql" and not re.fullmatch(r"[ -\[\]-~]*", text):
            return _mysql_text(text)
        if self.dialect == "tsql":
            return self._nodes.National(this=text).sql(self.dialect)
        return self._nodes.Literal.string(text).sql(self.dialect)

    def _template(self, operation: str) -> str:
        return _OWN[self.dialect].get(operation) or super()._template(operation)

    def _translate(self, template: str) -> str:
        return _translated(template, self.dialect)


@cache
def _translated(template: str, dialect: str) -> str:
    """Translate a template, with a name in each operand's place.

    The whole expression would be too deep for sqlglot's parser, which recurses.
    """
    library, named = _sqlglot(), re.sub(r"\{(\w)\}", r"operand_\1", template)
    (text,) = library.transpile(
        named, "duckdb", dialect, unsupported_level=library.ErrorLevel.RAISE
    )
    return re.sub(r"operand_(\w)", r"{\1}", text)


def _sqlglot() -> ModuleType:
    try:
        import sqlglot
    except ImportError as error:
        raise ImportError(
            "This dialect needs sqlglot, which comes with the 'sql' extra, guardstats[sql]. "
            "Install it with: pip install sqlglot. Without dialect=, the SQL needs no extra, and "
            "runs in SQLite, DuckDB and PostgreSQL."
        ) from error
    return sqlglot

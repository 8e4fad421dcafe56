"""Databases that compute an expression in each row of a table.

`.ci/databases` starts the servers, and gives their addresses in the environment. Without an address
a server's tests are skipped; with one, they fail if it does not answer.
"""

import os
import sqlite3
from contextlib import closing
from urllib.parse import urlsplit

import duckdb
import numpy as np
import pandas as pd
import pytest

_KINDS = {"f": "double", "i": "integer", "b": "boolean", "M": "timestamp"}


class Database:
    """`types` has its name for each kind of column. Its "caseless" text ignores case."""

    dialect, quote, placeholder = None, '"', "?"

    def __init__(self, connection, **types):
        self.connection = connection
        self.types = {
            **{"double": "DOUBLE PRECISION", "real": "REAL", "numeric": "NUMERIC(30, 10)"},
            **{"integer": "BIGINT", "small": "SMALLINT", "boolean": "BOOLEAN", "text": "TEXT"},
            **{"timestamp": "TIMESTAMP", "date": "DATE", **types},
        }

    def predict(self, results, rows, kinds=None, **options):
        """Store the rows, with the `kinds` of some columns changed, and run the equation."""
        kinds = {name: _kind(rows[name]) for name in rows} | (kinds or {})
        names = [str(name).replace(self.quote, 2 * self.quote) for name in rows]
        columns = [
            f"{self.quote}{name}{self.quote} {self.types[kind]}"
            for name, kind in zip(names, kinds.values(), strict=True)
        ]
        values = [(i, *map(_plain, row)) for i, row in enumerate(rows.astype(object).to_numpy())]
        sql = results.equation("sql", dialect=self.dialect, **options)
        self.store(", ".join(["place INTEGER", *columns]), values)
        found = self.run(f"SELECT place, {sql} FROM patients")
        assert all(value is None or np.isfinite(value) for _, value in found)
        return np.array([value for _, value in sorted(found)], dtype=float)

    def store(self, columns, values):
        self.run("DROP TABLE IF EXISTS patients")
        self.run(f"CREATE TEMPORARY TABLE patients ({columns})")
        self.insert(values)

    def insert(self, values):
        marks = ", ".join([self.placeholder] * len(values[0]))
        self.connection.cursor().executemany(f"INSERT INTO patients VALUES ({marks})", values)

    def run(self, statement):
        with closing(self.connection.cursor()) as cursor:
            cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None


class DuckDB(Database):
    def insert(self, values):
        self.connection.from_df(pd.DataFrame(values, dtype=object)).insert_into("patients")

    def run(self, statement):
        return self.connection.execute(statement).fetchall()


class Postgres(Database):
    placeholder = "%s"


class MariaDB(Database):
    dialect, quote, placeholder = "mysql", "`", "%s"

    def insert(self, values):
        # It cannot store an infinity.
        super().insert([[None if v == np.inf else v for v in row] for row in values])


class Spark(Database):
    dialect, quote = "spark", "`"

    def store(self, columns, values):
        fields = self.connection.createDataFrame([], columns).schema.fields
        texts = [[v if v is None else str(v) for v in row] for row in values]
        table = self.connection.createDataFrame(
            texts, ", ".join(f"c{i} STRING" for i in range(len(fields)))
        )
        typed = [
            c.cast(f.dataType).alias(f.name)
            for c, f in zip(map(table.__getitem__, table.columns), fields, strict=True)
        ]
        table.select(typed).localCheckpoint().createOrReplaceTempView("patients")

    def run(self, statement):
        return self.connection.sql(statement).collect()


def _kind(column):
    values = column.dropna().astype(object).infer_objects()
    return _KINDS.get((values if len(values) else column).dtype.kind, "text")


def _plain(value):
    if pd.isna(value):
        return None
    return str(value) if isinstance(value, pd.Timestamp) else value


def _setting(name, advice="run the tests under .ci/databases"):
    return os.environ.get(name) or pytest.skip(f"{name} is not set: {advice}")


def _sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        yield Database(connection, caseless="TEXT COLLATE NOCASE")


def _duckdb():
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as connection:
        connection.execute("SET default_collation = 'en'")
        yield DuckDB(connection, caseless="TEXT COLLATE NOCASE.NOACCENT")


def _postgres():
    address = _setting("GUARDSTATS_TEST_POSTGRES")
    import psycopg

    with psycopg.connect(address, autocommit=True, prepare_threshold=None) as connection:
        database = Postgres(connection, caseless="TEXT COLLATE pg_temp.caseless")
        assert database.run("SELECT 'a' < 'B'") == [(True,)], "the collation must be a language's"
        database.run(
            "CREATE COLLATION pg_temp.caseless"
            " (provider = icu, locale = 'en-u-ks-level1', deterministic = false)"
        )
        yield database


def _mariadb():
    address = urlsplit(_setting("GUARDSTATS_TEST_MYSQL"))
    import pymysql

    login = {"user": address.username, "password": address.password, "database": address.path[1:]}
    with pymysql.connect(host=address.hostname, port=address.port, **login) as connection:
        caseless = "VARCHAR(99) CHARACTER SET latin1"
        yield MariaDB(connection, real="FLOAT", timestamp="DATETIME", caseless=caseless)


def _spark():
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.driver.bindAddress", "127.0.0.1")
    with builder.config("spark.driver.host", "127.0.0.1").getOrCreate() as session:
        texts = {"text": "STRING", "caseless": "STRING COLLATE UTF8_LCASE"}
        yield Spark(session, double="DOUBLE", timestamp="TIMESTAMP_NTZ", **texts)


OPENERS = {
    "sqlite": _sqlite,
    "duckdb": _duckdb,
    "postgres": _postgres,
    "mariadb": _mariadb,
}
# Spark takes minutes, and pyspark is in no extra.
if os.environ.get("GUARDSTATS_TEST_SPARK"):
    OPENERS["spark"] = _spark

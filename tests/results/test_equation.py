"""The equation, run by a database or read as arithmetic, gives what `predict` gives."""

import itertools
import re
import sys
import warnings
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from scipy import special
from sqlglot import exp
from sqlglot.optimizer.qualify import qualify

import guardstats
from guardstats import GUARD, baselines
from guardstats.data.formula.syntax import NUMPY_NAMES
from guardstats.equations.write import write_by_site
from guardstats.exceptions import InputError, UnsafeFormulaError
from guardstats.results.base import fit_of
from tests.results.databases import OPENERS
from tests.samples import events, model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
ODD = ["it's", 'a "b"', "back\\", "two\nlines", "--{0}", "(x') OR 1 /*"]
NAME = "a \"b\" 'c'\\\n{0}"


def patients():
    data, rng = events(n=120, n_labeled=100), np.random.default_rng(1)
    n = len(data)
    start = pd.Timestamp("1899-06-01") + pd.to_timedelta(rng.integers(0, 10**6, n), "h")
    return data.assign(
        k=rng.integers(-7, 8, n),
        flag=rng.integers(0, 2, n),
        half=rng.integers(-9, 10, n) / 2,
        big=rng.integers(2 * 10**9, 4 * 10**9, n),
        id=2**60 + rng.integers(0, 3, n),
        stamp=1.7e9 + rng.uniform(0, 50, n),
        risk=rng.uniform(0.01, 0.99, n),
        edge=rng.choice([0, 0.2, 0.7, 1], n),
        odd=rng.choice(ODD, n),
        town=rng.choice([" Évry", "évry\t", "Oslo ", "oslo"], n),
        grade=pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True),
        stage=pd.Categorical(rng.integers(1, 4, n)),
        start=start,
        stop=(start + pd.to_timedelta(rng.integers(1, 20_000, n), "D")).normalize(),
        **{NAME: rng.normal(size=n)},
    )


DATA = patients()
TARGET = DATA[DATA["site"] == "a"]


def fitted(formula, data=DATA, **options):
    options = {"eval_env": {}, "trust": list(data)} | options
    return baselines.target_only(model(data, formula, **options))


@pytest.fixture(scope="module", params=OPENERS)
def database(request):
    yield from OPENERS[request.param]()


def assert_agrees(database, results, rows=TARGET, kinds=None, **options):
    found = database.predict(results, rows, kinds, **options)
    np.testing.assert_allclose(found, results.predict(rows, **options), rtol=1e-10, atol=1e-9)
    assert results.equation(**options).startswith("Predicted ")


TERMS = [
    "1",
    "0 + arm:sex + smoker * lab",
    "C(arm, Sum) * C(stage, Helmert) + C(grade, Poly) + C(flag, Diff) + C(edge)",
    "C(arm, Treatment('y')):bmi + C(id) + C(sex, [[2], [-3]], levels=['M', 'F'])",
    f"odd + Q({NAME!r}):I(odd == {ODD[0]!r})",
    "center(age) + standardize(bmi, ddof=1):scale(center(lab) ** 2, center=False)",
    "bs(age, df=5) * sex + bs(np.log(bmi), df=3, degree=1) + bs(lab, df=2, degree=0)",
    "0 + bs(stamp, df=7, degree=5, include_intercept=True)",
    "cr(stamp, df=4, constraints='center') + arm:cc(k, df=3, constraints='center')",
    "te(cr(age, df=3), cc(lab, df=3), constraints='center') + center(bs(bmi, df=3))",
    "bs(age, df=3):bs(bmi, df=3) + I(2 * bs(lab, df=4)[1])",
    "I(k / age) + I(big * big / 1e19) + I(k // 3) + I(k % -3) + I(bmi // 0.1) + I(half % 2)",
    "I(age % (k + 0.5)) + I(lab - -2) + I(-(-k) ** 3) + I(bmi**-0.5) + I(2**half) + I(+risk)",
    "np.round(half) + np.round(bmi / 2, 1) + age.round(-1) + I(half * 1.5).astype(int)",
    "I((age > 50) & ~smoker) + I((3 < k) | (sex != 'F')) + I(smoker | (lab > 0)) + I(-(bmi > 27))",
    "I(smoker & flag) + I(k | 5) + I(~flag) + I(smoker ^ (lab > 0))",
    "I(np.where(smoker, k, age) >> 2) + I(bs(np.minimum(k, 2), df=3, degree=1)[1])",
    "np.where(lab > 0, np.log(lab), -1) + np.where(smoker, arm, 'none') + I(np.sqrt(k) != 2)",
    "pd.cut(age, [0, 40, 60, np.inf]) + pd.cut(k, [-7, 0, 7], include_lowest=True, labels=False)",
    "pd.cut(k, [-7, 0, 8], right=False, labels=['a', 'b']) + np.digitize(age, [60, 40], True)",
    "lab.clip(upper=1) + np.clip(k, -2, 3) + np.maximum(bmi, age / 2) + np.digitize(half, [0, 2])",
    "logit(risk) + expit(lab) + np.clip(logit(edge), -3, 3) + I(lab / k > 1) + abs(k)",
    "I(grade >= 'mid') + arm.isin(['x', 'w']) + np.isin(k, [1, 2]) + age.between(30, 50, 'left')",
    "arm.map({'x': 1, 'y': 2.5, 'z': -1}) + k.map(abs) + stage.astype(float) + C(k // 5)",
    "town.str.strip().str.lower() + I(odd.str[1:3] == 'wo') + I(odd.str[-1].str.upper() == 'S')",
    "C(edge.astype('str')) + k.astype('str').str[-1] + I(sex + arm == 'Fx') + smoker.astype(int)",
    "start.dt.year + C(start.dt.month) + stop.dt.day + I((stop - start).dt.days)",
    "I(stop > '1990-05-01') + np.logical_or(flag, np.logical_not(k)) + I(lab * np.pi / float(2))",
]


@pytest.mark.parametrize("terms", TERMS)
def test_each_term_agrees_with_predict(database, terms):
    assert_agrees(database, fitted(f"y ~ {terms}"), DATA)


EXTREMES = [0, 5e-324, -1e-200, 1e-30, -745, 9000, -1e30, 1e200, -1e305, 1.7e308, np.inf, np.nan]


FRACTIONAL = ["bmi", "lab", "half", "stamp", "risk", "edge", "time"]


def with_extremes(formula, numbers=(*FRACTIONAL, "age", "k", "big")):
    """One patient with each extreme in each number of the formula, in all of them, and in none."""
    used = [name for name in numbers if re.search(rf"\b{name}\b", formula)]
    changed = [[name] for name in used] + [used]
    row = TARGET.iloc[0].to_dict()
    return pd.DataFrame([row | dict.fromkeys(c, x) for c in changed for x in EXTREMES] + [row])


def assert_null_or_right(database, results, rows):
    found = database.predict(results, rows)
    given = np.isfinite(found)
    with warnings.catch_warnings(action="ignore"):
        expected = results.predict(rows[given])
    np.testing.assert_allclose(found[given], expected, rtol=1e-8, atol=1e-9)
    assert given[-1]


@pytest.mark.parametrize("terms", TERMS)
def test_no_extreme_row_stops_the_query_or_gets_another_number(database, terms):
    results = fitted(f"y ~ {terms}")
    assert_null_or_right(database, results, with_extremes(terms, FRACTIONAL))
    # With fractions in a column of integers, numpy has no bitwise answer to compare with.
    assert np.isfinite(database.predict(results, with_extremes(terms))[-1])


def test_each_listed_function_of_one_number_agrees_with_predict(database):
    rng = np.random.default_rng(2)
    # A row with a missing value is dropped, so isnan would be a constant term.
    for name in sorted(n for n in NUMPY_NAMES if getattr(getattr(np, n), "nin", 0) == 1):
        if name == "isnan":
            continue
        low = 0.1 if name.startswith(("log2", "log1", "sqrt")) or name == "log" else -1
        data = DATA.assign(risk=rng.uniform(low, 1, len(DATA)).round(1))
        results = fitted(f"y ~ 0 + np.{name}(risk)", data)
        assert_agrees(database, results, data[["risk"]].drop_duplicates())
        assert_null_or_right(database, results, with_extremes("risk")[["risk"]])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ age + sex", {"offset": "lab"}),
        ("event ~ age + sex", {"family": "binomial", "offset": "lab"}),
        ("count ~ age + sex", {"family": "poisson", "exposure": "time", "offset": "risk"}),
    ],
)
def test_the_mean_has_its_offset_and_does_not_overflow(database, formula, options):
    rows = TARGET.head(6).assign(age=[-(10**6), 10**6, -3000, 3000, 50, 60])
    results = fitted(formula, **options)
    assert_agrees(database, results, rows)
    assert_null_or_right(database, results, with_extremes("age time"))
    assert np.isfinite(database.predict(results, with_extremes("lab risk"))[-1])


@pytest.mark.parametrize("competing", [None, "other"])
@pytest.mark.parametrize("times", [None, 1.5])
def test_a_risk_by_a_time_agrees_with_predict(database, times, competing):
    data = DATA.assign(time=DATA["time"].where(DATA["event"].notna()))
    data["other"] = (1 - data["event"]) * (data.index % 2)
    options = {"status": "event", "competing": competing, "trust": ["age", "bmi"]}
    results = model(data, "time ~ age + sex + np.log(bmi)", **options).fit()
    assert_agrees(database, results, times=times)
    if not competing:
        far = TARGET.head(4).assign(age=[-1e9, -3e4, 3e4, 1e9])
        assert_agrees(database, results, far, times=times)
    assert_null_or_right(database, results, with_extremes("age bmi"))


@cache
def with_candidates():
    rng, data = np.random.default_rng(3), events(n=300, n_labeled=200)
    codes = pd.DataFrame(rng.normal(size=(len(data), 12))).add_prefix("code")
    data = data.join(codes.mask(rng.random(codes.shape) < 0.1))
    data["ward"] = rng.choice(["ICU", "Öst", "day", None], len(data))
    data["y"] += 2 * codes["code0"] - 0.15 * codes.iloc[:, 1:].sum(axis=1) + data["smoker"]
    data["y"] += 2 * (data["ward"] == "Öst") - (data["ward"] == "day")
    return model(
        data, "y ~ age", candidates=[*codes, "ward", "smoker"], trust=list(data)
    ).fit(), data[:60]


def test_candidates_are_read_and_filled_in_as_predict_does(database):
    results, rows = with_candidates()
    assert {"code0", "smoker", "candidates_score"} <= set(results.params.index)
    assert_agrees(database, results, rows)
    assert_agrees(database, results, rows.assign(ward=["new", " ", "day"] * 20))
    values = [x for x in EXTREMES if x != np.inf]
    rows = rows[: len(values)].assign(code0=values, code1=[*values[1:], 1])
    assert_null_or_right(database, results, rows)


def test_a_columns_type_in_the_database_does_not_matter(database):
    results = fitted("y ~ I(k / age) + half + smoker + C(flag) + np.log(risk) + stop.dt.month")
    rows = TARGET.assign(risk=TARGET["risk"].round(3), smoker=TARGET["smoker"].astype(int))
    kinds = {"k": "small", "age": "small", "half": "real", "risk": "numeric", "stop": "date"}
    assert_agrees(database, results, rows, kinds)
    assert_agrees(database, results, rows.astype({"flag": bool, "age": float}))


def test_a_collation_that_ignores_case_changes_no_level_or_order(database):
    data = DATA.assign(ward=np.resize(["a", "A", "ä", "B", "b"], len(DATA)))
    for term in ("ward", "I(ward < 'a')", "ward.isin(['A', 'b'])"):
        assert_agrees(database, fitted(f"y ~ {term}", data), data[:10], {"ward": "caseless"})


@pytest.mark.parametrize("term", ["town", "I(town == 'Évry')", "I(town == 'New York')"])
def test_stray_spaces_and_decomposed_letters_are_the_same_level(database, term):
    towns = ["Évry", "New York", "Oslo"]
    results = fitted(f"y ~ {term}", DATA.assign(town=np.resize(towns, len(DATA))))
    typed = pd.DataFrame({"town": [" E\u0301vry", "New\u00a0York ", "Oslo\t\u200b"]})
    expected = results.predict(pd.DataFrame({"town": towns}))
    np.testing.assert_allclose(database.predict(results, typed), expected)


def test_the_order_of_two_texts_is_pythons(database):
    results = fitted("y ~ I(arm < town)", DATA.assign(town=np.resize(["Z", "zz"], len(DATA))))
    rows = pd.DataFrame({"arm": ["x", "B", "2020-01-31"], "town": ["Z", "a", "2020-02-01"]})
    assert_agrees(database, results, rows, {"arm": "caseless"})


def test_pooled_loaded_recalibrated_and_array_fits_have_an_equation(database, tmp_path):
    formula = "y ~ logit(risk) + pd.cut(age, [0, 50, 99]) + cr(bmi, df=3, constraints='center')"
    built = [
        model(DATA.assign(risk=DATA["risk"] ** power), formula, eval_env={"logit": special.logit})
        for power in (1, 1.01)
    ]
    pooled = guardstats.pool([each.fit() for each in built])
    pooled.save(tmp_path / "fit")
    loaded = guardstats.load(tmp_path / "fit")
    assert loaded.equation("sql") == pooled.equation("sql")
    assert_agrees(database, loaded)
    assert_agrees(database, baselines.recalibration(built[0], score="logit(risk)"))
    rows = DATA[["age", "smoker", NAME]].assign(const=1)
    arrays = GUARD(DATA["y"], rows, domain=DATA["site"], target="a")
    assert_agrees(database, baselines.target_only(arrays), rows)


def test_what_predict_leaves_out_or_refuses_is_null_whatever_the_coefficients(database):
    formula = "count ~ I(lab > 0) + np.maximum(k, 0) + I(sex == 'M') + arm + np.log(risk)"
    formula += " + bs(age, df=3) + I(grade > 'lo') + smoker + C(flag) + np.sqrt(bmi).clip(0, 5)"
    results = fitted(formula, family="poisson", exposure="time")
    faults = [(name, None) for name in ("lab", "k", "sex", "arm", "smoker", "time", "age")]
    faults += [("sex", " \t\u00a0"), ("arm", ""), ("arm", "X"), ("grade", "top"), ("flag", 2)]
    faults += [("risk", 0.0), ("age", 200), ("time", 0.0), ("bmi", -1.0), ("lab", "inf")]
    row = TARGET.iloc[0].to_dict()
    rows = pd.DataFrame([row] + [row | {name: value} for name, value in faults])
    for _ in range(2):
        found = database.predict(results, rows.astype({"lab": "string"}))
        assert np.isnan(found).tolist() == [False] + [True] * len(faults)
        fit = fit_of(results)
        results._fit = replace(fit, coefficients=np.zeros_like(fit.coefficients))


def test_a_number_held_as_text_is_read_and_a_blank_is_not_zero(database):
    rows = pd.DataFrame({"lab": ["1.5", "", " ", "-.5", "0"]})
    for kind in ("text", "caseless"):
        assert_agrees(database, fitted("y ~ lab"), rows, {"lab": kind})


def test_text_that_is_no_number_is_null(database):
    texts = ["2,500", "7-9", "<5", "1.2.3", "4 mg", ".", "-", "e", "1e", "--1", "1e999", "1e-999"]
    texts += [
        "0x1F",
        "1e5e5",
        "1-e5",
        "1+",
        "1..2",
        "..1",
        "1e5.",
        "9" * 400,
        "1e" + "9" * 40,
        "NaN",
        "Infinity",
    ]
    rows = pd.DataFrame({"lab": [*texts, " +1.5E2 "]})
    results = fitted("y ~ 0 + lab")
    *refused, last = database.predict(results, rows) / results.params["lab"]
    assert {t for t, x in zip(texts, refused, strict=True) if not np.isnan(x)} <= {"1e-999"}
    assert last == pytest.approx(150)


def test_cr_goes_straight_on_and_cc_repeats(database):
    results = fitted("y ~ 0 + cr(age, df=4) + cc(lab, df=4, constraints='center')")
    assert_agrees(
        database, results, pd.DataFrame({"age": [-500, 19, 90, 900], "lab": [-40, -4, 5, 77.7]})
    )


def test_more_summands_than_sqlite_allows_in_a_chain(database):
    results = fitted("y ~ 0 + lab")
    fit, n = fit_of(results), 1_100
    recipe = replace(fit.recipe, terms=fit.recipe.terms * n, names=("lab",) * n)
    results._fit = replace(fit, recipe=recipe, root=np.eye(n), coefficients=np.cos(np.arange(n)))
    assert_agrees(database, results, TARGET.head(3))


def nested(pattern, times, inner="lab"):
    for i in range(times):
        inner = pattern.format(inner, i / 7)
    return inner


KIDNEY = (
    "142 * np.minimum(bmi / np.where(sex == 'F', 27, 29), 1) ** np.where(sex == 'F', -0.2, -0.3)"
    " * np.maximum(bmi / np.where(sex == 'F', 27, 29), 1) ** -1.2 * 0.9938**age"
)
AGE = "bs((stop - start).dt.days / 365.25, 4)"
SOFTENED = nested("np.log(1 + np.exp({0}))", 12)


def with_competing_causes(terms):
    data = DATA.assign(time=DATA["time"].where(DATA["event"].notna()))
    data["other"] = (1 - data["event"]) * (data.index % 2)
    return fitted(f"time ~ {terms}", data, status="event", competing="other")


@pytest.mark.parametrize("terms", [f"bs({KIDNEY}, 4)", AGE, nested("np.clip({0}, -3, 3 - {1})", 6)])
def test_a_deep_term_fits_each_parser(database, terms):
    assert_agrees(database, fitted(f"event ~ {terms}", family="binomial"), TARGET.head(20))


def test_a_repeated_feature_is_written_once_or_else_is_refused_when_too_long(database):
    results = fitted(f"y ~ {SOFTENED}")
    if database.dialect:
        with pytest.raises(InputError, match="too long"):
            results.equation("sql", dialect=database.dialect)
    else:
        assert_agrees(database, results, TARGET.head(20))
        assert with_competing_causes(AGE).equation("sql").count('"stop"') == 1


def test_once_names_run_short_they_go_to_what_is_too_deep(database, monkeypatch):
    monkeypatch.setattr("guardstats.equations.sql._PLENTY", 5)
    results = fitted(f"event ~ bs({KIDNEY}, 4)", family="binomial")
    assert_agrees(database, results, TARGET.head(5))
    monkeypatch.setattr("guardstats.equations.sql._MOST_NAMES", 5)
    with pytest.raises(InputError, match="over 5 names"):
        results.equation("sql")


def test_a_column_may_have_the_name_of_a_step(database):
    data = DATA.assign(_v1=DATA["age"], _VS0=DATA["bmi"], _vv3=DATA["lab"])
    assert_agrees(database, fitted("y ~ np.log(_v1) + np.sqrt(_VS0) + _vv3", data), data[:9])


def by_site(fits):
    """Stand in for the results of `fit_each`, with any fit at each site."""
    each = {site: fit_of(results).for_equation(None) for site, results in fits.items()}
    return SimpleNamespace(
        equation=lambda format, dialect: write_by_site(each, "at", format, dialect)
    )


def test_each_site_has_its_own_knots_terms_and_missing_values(database):
    shared = "y ~ center(lab) + bs(age, df=4):sex"
    fits = {"a": fitted(shared), "A": fitted(shared, DATA[DATA["age"] < 70])}
    fits |= {"b": fitted("y ~ np.log(bmi)"), "c": fitted(shared, DATA[::2])}
    rows = TARGET[TARGET["age"].between(30, 60)][:8].assign(at=[*fits, *fits])
    rows["bmi"] = rows["bmi"].astype(str).where(rows["at"] == "b", "unknown")
    rows["lab"] = rows["lab"].where(rows["at"] != "b")
    expected = [fits[at].predict(rows[i : i + 1]).item() for i, at in enumerate(rows["at"])]
    others = rows[:3].assign(at=["A", "z", None], age=75)
    found = database.predict(by_site(fits), pd.concat([rows, others]), {"at": "caseless"})
    np.testing.assert_allclose(found, [*expected, np.nan, np.nan, np.nan], rtol=1e-10)


@pytest.mark.parametrize("dialect", [None, "tsql"])
def test_sites_share_their_features(dialect):
    fits = {f"site {i}": fitted("y ~ center(lab) + np.log(bmi)", DATA[i:]) for i in range(6)}
    every = by_site(fits).equation("sql", dialect)
    assert every.count("bmi") == fits["site 0"].equation("sql", dialect=dialect).count("bmi")


def test_the_text_reproduces_a_prediction():
    results = fitted("event ~ standardize(age) + C(arm, Sum) + bs(bmi, df=4)", family="binomial")
    mean, eta, spline, limits, _ = results.equation().replace("^", "**").split("\n\n")
    assert "arm in ('x', 'y', 'z')" in limits
    for _, row in TARGET.head(8).iterrows():
        names = row.to_dict() | {"exp": np.exp}
        lines = [line.strip().split(": ") for line in spline.splitlines()[1:]]
        piece = next(v for c, v in lines if c == "otherwise" or eval(c[3:], names))
        total = re.sub(r"\[(\w+) = (.*?)\]", r"(\1 == \2)", eta.removeprefix("eta = "))
        names["eta"] = eval(f"({total.replace('f[1]', f'({piece})')})", names)
        assert eval(mean.split(" = ")[1], names) == pytest.approx(results.predict(row).item(), 1e-9)


@pytest.mark.parametrize(
    "term", ["own(age)", "center(age)", "logit(age)", "np.cosh(lab)", "age.map(own)", "age.pow(2)"]
)
def test_other_functions_are_refused_by_name(term):
    scope = dict.fromkeys(["own", "center", "logit"], lambda x: x / 10)
    for format in ("text", "sql"):
        with pytest.raises(InputError, match=re.escape(repr(term))):
            fitted(f"y ~ {term}", eval_env=scope).equation(format)


def test_a_callers_constants_and_imports_are_written_out(database):
    scope = {"log": np.log, "edges": np.array([0, 50, 99]), "expit": 0.5}
    assert_agrees(
        database, fitted("y ~ log(bmi) + pd.cut(age, edges) + I(lab > expit)", eval_env=scope)
    )


def test_what_has_no_column_or_format_is_refused():
    with pytest.raises(InputError, match="offset was given as values"):
        fitted("y ~ age", offset=DATA["lab"].to_numpy()).equation()
    with pytest.raises(InputError, match="cannot tell the columns"):
        fitted("y ~ age + Age", DATA.assign(Age=DATA["lab"])).equation("sql")
    with pytest.raises(InputError, match="format must be one of"):
        fitted("y ~ age").equation("latex")


def test_a_callers_own_logit_wins_and_scipys_does_not_replace_it_after_loading(tmp_path):
    scope = {"logit": np.sqrt}
    results = model(DATA, "y ~ logit(risk)", eval_env=scope).fit()
    expected = results.params.iloc[0] + results.params.iloc[1] * np.sqrt(DATA["risk"])
    results.save(tmp_path / "fit")
    np.testing.assert_allclose(
        guardstats.load(tmp_path / "fit", namespace=scope).predict(DATA), expected
    )
    with pytest.raises(UnsafeFormulaError, match="your own 'logit'"):
        guardstats.load(tmp_path / "fit").predict(DATA)


@pytest.mark.parametrize("dialect", ["tsql", "spark", "bigquery", "snowflake"])
def test_a_dialect_without_a_server_parses_and_keeps_names_and_levels(dialect):
    formula = f"event ~ odd + Q({NAME!r}) + np.where(smoker, np.log(bmi), k // 2) + stop.dt.year"
    sql = fitted(formula, family="binomial").equation("sql", dialect=dialect)
    tree = sqlglot.parse_one(sql, dialect=dialect)
    names = ["odd", "smoker", "bmi", "k", "stop"]
    expected = {NAME, *(map(str.upper, names) if dialect == "snowflake" else names)}
    assert {c.name for c in tree.find_all(exp.Column) if c.this.quoted} == expected
    assert set(ODD) <= {text.name for text in tree.find_all(exp.Literal, exp.National)}


def test_sql_server_is_given_no_condition_as_a_value():
    for terms in TERMS:
        sql = fitted(f"y ~ {terms}").equation("sql", dialect="tsql")
        assert not re.search(r"\b(TRUE|FALSE)\b|\) <> 0 THEN", sql), terms


def case_depth(results):
    words = re.findall(r"\b(CASE|END)\b", results.equation("sql", dialect="tsql"))
    return max(itertools.accumulate(1 if word == "CASE" else -1 for word in words))


def test_sql_server_gets_ten_levels_of_case_at_most():
    for pattern in ("np.where(risk * 2 > {1}, {1}, {0})", "np.where(risk * 2 > {1}, {0}, {1})"):
        assert case_depth(fitted(f"event ~ {nested(pattern, 12)}", family="binomial")) <= 10
    assert case_depth(fitted(f"y ~ {nested('np.sqrt({0})', 8, 'bmi')}")) == 10
    with pytest.raises(InputError, match="nest CASE 11 deep"):
        case_depth(fitted(f"y ~ {nested('np.sqrt({0})', 9, 'bmi')}"))
    worded = DATA.assign(arm=DATA["arm"] + " CASE" * 11)
    assert " CASE" * 11 in fitted("y ~ arm", worded).equation("sql", dialect="tsql")


def test_bigquerys_steps_give_the_risk_and_keep_to_its_length():
    assert len(with_competing_causes(AGE).equation("sql", dialect="bigquery")) < 50_000
    results, rows = with_competing_causes("bs(age, 4) + np.log(bmi)"), TARGET[["age", "bmi"]]
    query = f"SELECT {results.equation('sql', dialect='bigquery')} FROM patients"
    query = sqlglot.transpile(query.replace("COLLATE(", "CONCAT("), "bigquery", "duckdb")[0]
    found = duckdb.query_df(rows, "patients", query).fetchall()
    np.testing.assert_allclose(np.ravel(found), results.predict(rows))
    wordy = fitted("y ~ arm", DATA.assign(arm=DATA["arm"] * 400_000))
    with pytest.raises(InputError, match="1,000,000 characters"):
        wordy.equation("sql", dialect="bigquery")


def test_snowflake_finds_the_columns_of_a_table_made_without_quotes():
    data = DATA.assign(**{"Order": DATA["k"], "blood sugar": DATA["lab"]})
    sql = fitted("y ~ age + Order + Q('blood sugar')", data).equation("sql", dialect="snowflake")
    schema = {"patients": dict.fromkeys(["age", '"ORDER"', '"blood sugar"'], "double")}
    query = sqlglot.parse_one(f"SELECT {sql} FROM patients", dialect="snowflake")
    found = qualify(query, dialect="snowflake", schema=schema).find_all(exp.Column)
    assert {column.table for column in found} == {"PATIENTS"}


def test_a_level_like_a_variable_stays_text(database):
    data = DATA.assign(form=np.resize(["${a}", "$${b}${c}", "f", "$"], len(DATA)))
    results = fitted("y ~ form", data)
    assert_agrees(database, results, data[:8])
    assert "${" not in results.equation("sql", dialect="spark")
    with pytest.raises(InputError, match="column's name"):
        fitted("y ~ Q('${a}')", DATA.assign(**{"${a}": DATA["k"]})).equation("sql", dialect="spark")


def test_only_a_dialect_needs_sqlglot(monkeypatch):
    results = fitted("y ~ age")
    expected = results.equation("sql")
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    assert results.equation("sql") == results.equation("sql", dialect="postgres") == expected
    with pytest.raises(ImportError, match=r"guardstats\[sql\]"):
        results.equation("sql", dialect="mysql")
    with pytest.raises(InputError, match="dialect must be one of"):
        results.equation("sql", dialect="oracle")
    with pytest.raises(InputError, match="dialect is for SQL"):
        results.equation(dialect="mysql")

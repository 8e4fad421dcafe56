import copy
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import guardstats
from guardstats.exceptions import FileFormatError, InputError, UnsafeFormulaError
from guardstats.files.archive import decode, encode
from guardstats.files.migrations import migrate
from guardstats.files.schema import SAVED
from guardstats.inference.record import Saved
from guardstats.results.guard import record_of
from tests.samples import assert_same, clinics, events, fit, model

RICH = "np.log(y) ~ bs(age, 4) + center(bmi) * C(arm, Sum) + standardize(np.exp(lab)) + smoker"
ARCHIVE = Path(__file__).parent / "saved"


def double(x):
    return 2 * x


@pytest.fixture
def path(results, tmp_path):
    results.save(tmp_path / "fit.guard")
    return tmp_path / "fit.guard"


def rewrite(path, edit=None, **members):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["results.json"])
    if edit:
        edit(document)
    content |= {"results.json": json.dumps(document)} | members
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in content.items():
            archive.writestr(name, data)


def report(results, new):
    parts = (
        results.summary(),
        results.diagnostics.summary(),
        results.refit(radius=0.001).summary(0.1),
        results.get_prediction(new).summary_frame().to_csv(),
        results.provenance,
    )
    return "\n".join(map(str, parts))


def released_table(results):
    other = "guard" if results.estimand == "target" else "target"
    limits = ["ci_lower", "ci_upper", f"{other}_ci_lower", f"{other}_ci_upper"]
    return results.summary_frame()[["coef", "std_err", "pvalue", *limits, "conflict"]]


def assert_released(table, expected, rtol=1e-8):
    """Later releases add columns after the released ones."""
    released = table.iloc[:, : len(expected[0])].astype(float)
    np.testing.assert_allclose(released, expected, rtol=rtol, atol=1e-12)


def test_a_new_process_gets_the_same_numbers_without_the_data(tmp_path):
    results = fit(clinics(n_labeled=150), RICH)
    results.save(tmp_path / "fit.guard")
    code = (
        "import sys; from tests.results.test_storage import *; "
        "print(report(guardstats.load(sys.argv[1]), clinics()[300:305]))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "fit.guard"], text=True
    )
    assert printed == report(results, clinics()[300:305]) + "\n"


@pytest.mark.parametrize(
    ("name", "penalty", "note"),
    [
        ("format_1", 2, "OverlapWarning"),
        ("format_2", "guided", "BorrowedWholeWarning"),
        ("format_3", "guided", "DataWarning"),
        ("format_3_times", "guided", "censored at the horizon"),
        ("format_4", 2, "cause-specific"),
    ],
)
def test_a_released_file_opens_whole(name, penalty, note):
    """These files are never to be written again: every later release must read them."""
    loaded = guardstats.load(ARCHIVE / f"{name}.guard")
    expected = json.loads((ARCHIVE / f"{name}.json").read_text())
    new = pd.DataFrame(expected["new"])
    assert_released(released_table(loaded), expected["table"])
    # A refit is a new fit, so it need only be near the one of the time.
    limits = np.array(expected["refit"])
    moves = (loaded.refit(penalty=penalty).conf_int() - limits) / np.diff(limits)
    assert (moves.abs() < 0.25).all(axis=None)
    prediction = loaded.get_prediction(new, **expected.get("options", {}))
    assert_released(prediction.summary_frame(), expected["prediction"])
    np.testing.assert_allclose(loaded.diagnostics.domains, expected["domains"], rtol=1e-6)
    assert loaded.provenance["data_sha256"] == expected["data_sha256"]
    assert loaded.domain_weights.index[0] == pd.Timestamp("2020-01-01")
    assert note in loaded.summary().as_text()


def test_a_released_file_of_many_sites_opens_whole():
    loaded = guardstats.load(ARCHIVE / "format_4_sites.guard")
    expected = json.loads((ARCHIVE / "format_4_sites.json").read_text())
    assert_released(loaded.summary_frame(), expected["table"])
    np.testing.assert_allclose(loaded.predict(expected["new"]), expected["prediction"], rtol=1e-8)
    assert_released(released_table(loaded["b"]), expected["site"], 1e-6)


def test_a_released_file_of_a_review_with_pooled_periods_opens_whole():
    loaded = guardstats.load(ARCHIVE / "format_5.guard")
    expected = json.loads((ARCHIVE / "format_5.json").read_text())
    assert_released(released_table(loaded), expected["table"])
    assert_released(loaded.library, expected["library"])
    assert_released(loaded.forecast(2).conf_int(), expected["forecast"])
    prediction = loaded.get_prediction(pd.DataFrame(expected["new"]))
    assert_released(prediction.summary_frame(), expected["prediction"])
    assert "Verified" in loaded.summary().as_text()


def test_a_released_file_of_sites_by_periods_opens_whole():
    loaded = guardstats.load(ARCHIVE / "format_5_sites.guard")
    expected = json.loads((ARCHIVE / "format_5_sites.json").read_text())
    for name in ("summary_frame", "overall", "standardized"):
        assert_released(getattr(loaded, name)(), expected[name])
    found = loaded.forecast().predict(expected["new"], unknown="typical")
    np.testing.assert_allclose(found, expected["forecast"], rtol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, 3, 4],
        [1.5, 2.0, 3.0, np.inf],
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.date_range("2020", periods=4).date,
        pd.period_range("2020", periods=4, freq="Q"),
        pd.interval_range(0, 4),
        [("x", 1), ("x", 2), ("y", 1), ("y", 2)],
    ],
)
def test_labels_keep_their_types(data, labels, tmp_path):
    results = fit(data.assign(site=pd.Series(labels).repeat(200).array), target=labels[0])
    results.save(tmp_path / "f")
    pd.testing.assert_series_equal(
        guardstats.load(tmp_path / "f").domain_weights, results.domain_weights
    )


def test_array_models_and_the_preset_round_trip(data, tmp_path):
    exog = np.column_stack([np.ones(800), data["bmi"]])
    built = guardstats.GUARD(data["y"], exog, domain=data["site"], target="a", sources=["b"])
    results = built.fit(preset="paper", n_draws=np.int64(40), radius=0)
    results.save(tmp_path / "f")
    assert report(guardstats.load(tmp_path / "f"), exog) == report(results, exog)


def test_the_file_holds_no_row_and_no_pickle(data, tmp_path):
    data = data.set_axis([f"patient{i}" for i in range(800)])
    sizes = []
    for frame in (pd.concat([data] * 3), pd.concat([data] * 2)):
        fit(frame, "y ~ lab + sex", groups=frame.index).save(tmp_path / "f")
        with np.load(tmp_path / "f", allow_pickle=False) as archive:
            arrays = [archive[name].ravel() for name in archive.files if name != "results.json"]
        sizes.append([len(array) for array in arrays])
    assert sizes[0] == sizes[1]
    assert not np.isin(np.concatenate(arrays), data[["y", "lab"]].to_numpy()).any()
    assert b"patient" not in (tmp_path / "f").read_bytes()


def test_a_failed_write_keeps_the_earlier_file(results, path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.refit(penalty=5).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "pickle", "npz"])
def test_a_damaged_or_foreign_file_is_refused(path, damage):
    whole, other = path.read_bytes(), io.BytesIO()
    np.savez(other, a=np.ones(3))
    middle = len(whole) // 2
    flipped = (
        whole[:middle] + bytes(b ^ 1 for b in whole[middle : middle + 200]) + whole[middle + 200 :]
    )
    content = {
        "empty": b"",
        "cut": whole[:-100],
        "flipped": flipped,
        "pickle": pickle.dumps({}),
        "npz": other.getvalue(),
    }
    path.write_bytes(content[damage])
    with pytest.raises(FileFormatError, match="not a guardstats results file, or is cut off"):
        guardstats.load(path)


def test_a_newer_file_says_to_upgrade(path):
    rewrite(path, lambda document: document.update(version=99))
    with pytest.raises(FileFormatError, match=r"version 99.*Upgrade"):
        guardstats.load(path)


def test_an_oversized_file_is_refused_before_it_is_read(path):
    rewrite(path, **{"results.json": b" " * 2**26})
    with pytest.raises(FileFormatError, match="too large"):
        guardstats.load(path)
    os.truncate(path, 2**30 + 1)
    with pytest.raises(FileFormatError, match="too large"):
        guardstats.load(path)


@pytest.mark.parametrize("kind", ["objects", "a false size", "a wrong shape"])
def test_an_array_that_is_not_what_it_should_be_is_refused(path, kind):
    stream = io.BytesIO()
    if kind == "a false size":
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(stream, header)
    else:
        np.save(stream, np.array([{}]) if kind == "objects" else np.ones(3))
    rewrite(path, **{"1.npy": stream.getvalue()})
    with pytest.raises(FileFormatError, match="array"):
        guardstats.load(path)


@pytest.mark.parametrize(
    "code",
    [
        "open({marker!r}, 'w')",
        "__import__('pathlib').Path({marker!r}).touch()",
        "np.save({marker!r}, age)",
        "age.to_csv({marker!r})",
        "Q('open')({marker!r}, 'w')",
        "I(Q)('open')",
        "age.__class__",
        "(lambda: age)()",
        "[x for x in age]",
        "np.log(age, out=age)",
        "I(age + 9**9**9)",
        "I([0] * 10**10)",
    ],
)
def test_a_stored_formula_cannot_run_other_code(data, results, path, code):
    marker = path.with_name("marker.npy")

    def edit(document):
        recipe = document["content"]["dict"]["record"]["dict"]["recipe"]["dict"]
        recipe["factors"][0]["dict"]["code"] = code.format(marker=str(marker))

    rewrite(path, edit)
    for namespace in (None, {"double": double}):
        loaded = guardstats.load(path, namespace=namespace)
        assert_same(loaded, results)
        with pytest.raises(UnsafeFormulaError):
            loaded.predict(data)
    assert not marker.exists()


def test_the_callers_own_function_needs_a_namespace(data, tmp_path):
    results = fit(data, "y ~ double(age) + I(bmi.clip(20, 30) ** 2 / 10**2)")
    results.save(tmp_path / "f")
    with pytest.raises(UnsafeFormulaError, match=r"'double'.*namespace="):
        guardstats.load(tmp_path / "f").predict(data)
    loaded = guardstats.load(tmp_path / "f", namespace={"double": double})
    pd.testing.assert_series_equal(loaded.predict(data), results.predict(data))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_copies_are_whole(clone):
    data = clinics(n_labeled=150)
    results = fit(data, RICH + " + double(np.sqrt(bmi))")
    copied = clone(results)
    assert report(copied, data[:5]) == report(results, data[:5])
    pd.testing.assert_series_equal(copied.resid, results.resid)
    assert_same(copied.model.fit(), results, rtol=1e-9)


def test_remove_data_loses_only_the_rows(tmp_path):
    data = clinics(n=2_000)
    built = model(data)
    results = built.fit()
    before, size = report(copy.deepcopy(results), data[:5]), len(pickle.dumps(results))
    results.remove_data()
    assert report(results, data[:5]) == before
    assert len(pickle.dumps(results)) < size / 5
    assert results.fittedvalues is None
    assert results.resid is None
    with pytest.raises(InputError, match="hold no data"):
        results.predict()
    assert_same(built.fit(), results)


def test_provenance_records_the_seed_options_versions_and_data(data, results):
    record = model(data, auxiliary="lab").fit(rng=7, n_folds=3, penalty=2).provenance
    assert (record["seed"], record["options"]["n_folds"], record["options"]["penalty"]) == (7, 3, 2)
    assert record["versions"]["numpy"] == np.__version__
    assert record["model"]["auxiliary"] == ["lab"]
    assert fit(data.assign(unused=1)).provenance["data_sha256"] == results.provenance["data_sha256"]
    data.loc[700, "bmi"] += 0.1
    assert fit(data).provenance["data_sha256"] != results.provenance["data_sha256"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ age + sex", {"target_specific": "sex"}),
        ("y ~ 0 + arm + bmi", {}),
        ("y ~ 0 + age + bmi", {}),
    ],
)
def test_the_migration_recovers_what_format_1_left_out(data, formula, options):
    record = record_of(fit(data, formula, **options))
    content = decode(encode(SAVED.dump(Saved(record, np.eye(1), "")), arrays := []), arrays)
    content["record"]["mixture"] |= content["record"]["mixture"]["blocks"][0]
    flat = content["record"]["library"]
    flat |= flat.pop("labels")
    library = migrate(content, 1)["record"]["library"]
    np.testing.assert_allclose(library["unborrowed"], record.observed.unborrowed, atol=1e-8)
    assert library["constant"] == pytest.approx(record.observed.level)


def test_a_file_of_format_1_takes_the_guided_rule_and_saves_again(tmp_path):
    loaded = guardstats.load(ARCHIVE / "format_1.guard")
    guided = loaded.refit(penalty="guided")
    assert (abs(guided.params - loaded.params) < 2 * loaded.bse).all()
    guided.save(tmp_path / "f")
    assert str(guardstats.load(tmp_path / "f").summary()) == str(guided.summary())


KINDS = {
    "guided": ("y ~ age + sex", {}, {}),
    "Cp": ("y ~ age + sex", {"groups": "pair"}, {"penalty": "cp", "estimand": "target"}),
    "paper": ("y ~ age + sex", {}, {"preset": "paper", "n_draws": 30}),
    "no source": ("y ~ age + sex", {"sources": []}, {}),
    "surrogates": ("event ~ age + sex", {"family": "binomial", "surrogates": "lab"}, {}),
    "competing": ("time ~ age + sex", {"status": "cause == 1", "competing": "cause == 2"}, {}),
}
ESTIMATOR = tuple(
    str(Path(guardstats.__file__).parent / part)
    for part in (
        *("estimators/guide", "estimators/columns", "estimators/learners", "estimators/paper.py"),
        *("estimators/mixture.py", "estimators/simplex.py", "models/newton.py", "stages.py"),
        *("inference/checks.py", "inference/screen.py", "models/regression.py"),
    )
)
# These read what is stored, or are the algebra behind `library`.
READERS = {"weights", "projectors", "completed", "_completed", "draw_doubts"}


def outcomes():
    data = events(n=150, n_labeled=120)
    data["cause"] = np.random.default_rng(1).integers(3, size=len(data)).astype(float)
    data.loc[data["y"].isna(), ["time", "cause"]] = np.nan
    return data.assign(pair=data.index // 2)


def everything(results, new):
    """Give all that results can say without their data."""
    found = [results.summary(), results.summary(slim=True), results.diagnostics.summary()]
    found += [results.methods_text(), results.equation(), results.provenance, results.scale]
    tables = [results.summary_frame(), results.cov_params(), results.library, results.cov_library()]
    for estimand in ("guard", "target"):
        for average in (False, True):
            prediction = results.get_prediction(new, estimand=estimand, average=average)
            tables.append(prediction.summary_frame())
    return [*map(str, found), *(table.round(9).to_csv() for table in tables)]


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_gives_the_same_results_and_runs_no_part_of_the_estimator(kind, tmp_path):
    (formula, options, how), data, called = KINDS[kind], outcomes(), set()
    results = model(data, formula, **options).fit(**how)
    results.save(tmp_path / "f")

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(ESTIMATOR):
            called.add(frame.f_code.co_name)

    sys.setprofile(watch)
    try:
        loaded = guardstats.load(tmp_path / "f")
        found, by_reading = everything(loaded, data[:5]), set(called)
        loaded.refit(penalty=1)
    finally:
        sys.setprofile(None)
    assert found == everything(results, data[:5])
    assert {name for name in by_reading if name.isidentifier()} <= READERS
    assert "choose_mixture" in called


def with_one_judge(data, site):
    """Give the data, in which a site has one judge, and that judge's row."""
    row = data.index[data["site"] == site][3]
    is_judge = (data.index == row) | ((data["site"] != site) & (data.index % 7 == 0))
    return data.assign(judge=1.0 * is_judge), row


def stored_vectors(path, size):
    """Give every run of `size` numbers along an axis of an array in a file."""
    with np.load(path) as archive:
        arrays = [archive[name] for name in archive.files if name != "results.json"]
    moved = (np.moveaxis(a, i, -1) for a in arrays for i in range(a.ndim) if a.shape[i] == size)
    return np.vstack([array.reshape(-1, size) for array in moved])


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("penalty", ["guided", "cp"])
@pytest.mark.parametrize(
    ("site", "sources", "keeps_own"), [("a", "bcd", False), ("b", "bcd", True), ("b", "b", False)]
)
def test_a_file_does_not_give_back_a_label_that_is_alone_at_its_level(
    site, sources, keeps_own, penalty, tmp_path
):
    data, row = with_one_judge(clinics(drift=0.03), site)
    results = model(data, "y ~ bmi + judge", sources=list(sources)).fit(penalty=penalty)
    terms, outcome = np.array([1, data["bmi"][row], 1]), data["y"][row]
    assert terms @ results.library[site] == pytest.approx(outcome)
    results.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")

    # No stored vector, nor the sum or difference of two, whitened or not, returns the outcome.
    contrasts = np.array([terms, np.linalg.solve(record_of(loaded).observed.root.T, terms)])
    for values in contrasts @ stored_vectors(tmp_path / "f", 3).T:
        values = np.unique(np.append(values[np.isfinite(values)], 0))
        sums = np.concatenate([outcome - values, outcome + values])
        nearest = np.searchsorted(values, sums - 1e-10).clip(max=len(values) - 1)
        assert (abs(values[nearest] - sums) > 1e-10).all()
    weights, others = loaded.domain_weights, (terms @ loaded.library).drop(site)
    rest = terms @ loaded.params - weights.drop(site) @ others
    assert abs(rest - weights[site] * outcome) > 1e-6 or weights[site] == 0

    pd.testing.assert_series_equal(loaded.predict(data), results.predict(data))
    pd.testing.assert_frame_equal(*(r.conf_int(estimand="guard") for r in (loaded, results)))
    kept = results.params.index if keeps_own else ["Intercept", "bmi"]
    pd.testing.assert_frame_equal(*(r.summary_frame().loc[kept] for r in (loaded, results)))
    np.testing.assert_allclose(loaded.library[:2], results.library[:2])
    assert np.isnan(loaded.own_params["judge"]) != keeps_own
    assert "One label alone determines 'judge'" in " ".join(str(loaded.summary()).split())
    with pytest.raises(InputError, match="lacks it for 'judge'"):
        loaded.refit(penalty=1)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "f").read_bytes()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("kind", ["Cp", "surrogates", "competing"])
def test_every_kind_of_fit_withholds_a_lone_label_and_keeps_the_rest(kind, tmp_path):
    (formula, options, how), (data, _) = KINDS[kind], with_one_judge(outcomes(), "a")
    data.loc[data["y"].isna() & (data.index % 3 == 0), "judge"] = 1.0
    results = model(data, f"{formula} + judge", **options).fit(**how)
    results.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    assert loaded.own_params.isna().tolist() == [name == "judge" for name in loaded.params.index]
    pd.testing.assert_frame_equal(*(r.summary_frame().drop("judge") for r in (loaded, results)))
    np.testing.assert_allclose(loaded.library.drop("judge"), results.library.drop("judge"))
    assert abs(loaded.library["a"]["judge"] - results.own_params["judge"]) > 1e-3
    new = data[data["judge"] == 0][:5]
    for estimand in ("guard", "target"):
        pd.testing.assert_frame_equal(
            *(r.get_prediction(new, estimand=estimand).summary_frame() for r in (loaded, results))
        )
    assert everything(loaded, data[:5])


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("options", [{"target_specific": "judge"}, {"sources": []}])
def test_coefficients_that_give_a_label_back_are_not_saved(options, tmp_path):
    results = fit(with_one_judge(clinics(), "a")[0], "y ~ bmi + judge", **options)
    with pytest.raises(InputError, match=r"determines 'judge' in the fit for 'a'.*Merge the rare"):
        results.save(tmp_path / "f")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_a_file_of_sites_keeps_neither_a_tiny_sites_labels_nor_a_cause_of_failure(tmp_path):
    data = clinics(n_labeled=2)
    fits = guardstats.fit_each("y ~ age + bmi", data, domain="site")
    fits.failed["e"] = "The subject 'Surname7' has two times."
    fits.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    assert list(loaded.failed) == ["e"]
    assert "Surname" not in loaded.failed["e"]
    pd.testing.assert_series_equal(loaded.predict(data), fits.predict(data))
    pd.testing.assert_frame_equal(loaded.summary_frame()[1:], fits.summary_frame()[1:])
    terms = np.column_stack([np.ones(2), data[["age", "bmi"]][:2]])
    for results, gives_back in ((fits, True), (loaded, False)):
        center = np.linalg.solve(
            record_of(results["a"]).observed.root, record_of(results["a"]).own.center
        )
        assert np.isclose(terms @ center, data["y"][:2]).tolist() == [gives_back] * 2

import numpy as np
import pandas as pd

import guardstats


def test_a_pair_of_labelled_pandas_is_matched_by_name(results):
    matrix = pd.DataFrame({"bmi": [1.0, 0.0], "age": [-2.0, 1.0]}, index=["u", "v"])
    test = results.t_test((matrix, pd.Series({"v": 0.03, "u": 0.0})))
    expected = results.t_test("bmi = 2 * age, age = 0.03")
    np.testing.assert_allclose([test.effect, test.pvalue], [expected.effect, expected.pvalue])


def test_a_printed_test_shows_its_restrictions(results):
    printed = str(results.t_test("bmi = 2 * age, sex[T.M] = 0.5"))
    assert "- 2 * age + bmi = 0" in printed
    assert "sex[T.M] = 0.5" in printed
    assert "&lt;b&gt;" in results.t_test("age").summary(["<b>"]).as_html()


def test_a_p_value_of_one_prints_as_a_bound(results):
    test = results.t_test(f"age = {results.params['age']}", estimand="guard")
    assert test.pvalue == 1
    assert ">0.999" in str(test)
    assert "${>}0.999$" in test.summary().as_latex_tabular()


def test_compare_takes_an_index_of_terms(results):
    terms = results.params.index[1:]
    assert str(guardstats.compare([results], terms=terms)) == str(
        guardstats.compare([results], terms=list(terms))
    )

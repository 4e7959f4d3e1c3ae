"""Bad input gives one of skfe's errors, which says what to do."""

import calendar
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from skfe import BinaryChoiceFE, ParametricBootstrap, SplitPanelJackknife
from skfe.exceptions import DataError, FormulaError, ParameterError, SkfeError
from tests.support import DYNAMIC, DYNAMIC_BINARY, STATIC, in_turn

every_estimator = pytest.mark.parametrize("name", DYNAMIC_BINARY)


def first_rows(column, *values):
    def change(df):
        changed = df[column].astype(object if isinstance(values[0], str) else float)
        changed = changed.map(str) if isinstance(values[0], str) else changed
        changed[: len(values)] = values
        return df.assign(**{column: changed})

    return change


@every_estimator
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(z^2) | id + t", r"Write I\(z\*\*2\)"),
        ("y ~ x + z^2 | id + t", r"Write I\(z\*\*2\)"),
        ("y ~ x + (z)**2 | id + t", r"Write I\(z\*\*2\)"),
        ("y ~ frim | id + t", "no column 'frim'.*nearest names are 'firm'"),
        ("y ~ log(Z) | id + t", "no column 'Z'.*nearest names are 'z'"),
        ("yy ~ x | id + t", "no column 'yy'.*nearest names are 'y'"),
        ("y ~ x | idd + t", "nearest names are 'id'"),
        ("y ~ lag(y) + x | id", r"Set panel="),
        ("y ~ lag(x) | id + firm^t", r"Set panel="),
        ("y ~ x | id | firm", "cluster="),
        ("y ~ x | id + log(t)", "is not an effect"),
        ("y ~ | id", "no regressors"),
        ("y ~ x ~ z | id", "one '~'"),
        ("y + d ~ x | id + t", "one outcome"),
        ("y ~ (x + z | id", "do not match"),
        ("y ~ x + * z | id + t", "Cannot read"),
        ("y ~ lead(y) | id + t", "own period or a later one"),
        ("y ~ diff(y) | id + t", "own period or a later one"),
        ("y ~ lag(x, 0.5) | id + t", "whole number"),
        ("y ~ I(x.shift(1)) | id + t", "cross units"),
        ("y ~ offset(x):d | id + t", "interaction"),
        ("y ~ fun(x) | id + t", "context="),
        ("y ~ log(g) | id + t", "'g' holds labels"),
        ("y ~ C(g, Treatment('q')) | id + t", "base 'q'"),
        ("y ~ x" + " " * 100_000 + "| id", "limit is 100,000"),
        ("y ~ " + "(" * 101 + "x" + ")" * 101 + "| id", "100 deep"),
        ("y ~ C(id):C(t):g | firm + d", "right of the bar"),
    ],
    ids=lambda value: value[:30],
)
def test_formulas(name, formula, message, panel):
    with pytest.raises(FormulaError, match=message):
        DYNAMIC_BINARY[name](formula, panel=("id", "t") if "firm + d" in formula else None).fit(panel)


def test_a_power_of_a_sum_stays_legal(panel):
    assert list(BinaryChoiceFE("y ~ (x + z)^2 | id").fit(panel).coef_.index) == ["x", "z", "x:z"]


@every_estimator
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: df.assign(y=df.g.map({"a": "yes", "b": "Yes ", "c": "no"})), "'Yes ', 'no', 'yes'"),
        (lambda df: df.assign(y=1), "only one class, 1"),
        (lambda df: df.assign(y=df.t == 2000), "only one class in the complete rows"),
        (first_rows("x", "1,5", "12 000", ".", "n/a"), r"'\.', '1,5', '12 000', 'n/a'.*C\(x\)"),
        (lambda df: df.assign(x=df.x.map(lambda x: f"{x:.2f}".replace(".", ","))), "mostly spells numbers"),
        (lambda df: df.assign(x=pd.Categorical(df.w.replace(1, "refused"))), "'refused'"),
        (first_rows("x", 0.0, np.inf, -np.inf), "'x' is infinite .* in 2 of"),
        (lambda df: pd.concat([df, df[14:15]]), "id = 2 and t = 2002"),
        (
            lambda df: df.assign(t=np.take(calendar.month_abbr[1:], df.t - 2000)),
            "dates.*ordered categorical",
        ),
        (lambda df: df.assign(t="03/04/" + df.t.astype(str)), "dates.*ordered categorical"),
        (lambda df: df.assign(x=np.nan), "No row is complete.*missing values.*'x'"),
        (lambda df: df[(df.t + df.id) % 2 == 0], r"No row is complete.*missing lag.*'lag\(y\)'"),
        (lambda df: df[:0], "no rows"),
        (lambda df: df.rename(columns={"z": "x"}), "2 columns named 'x'"),
    ],
)
def test_data(name, change, message, panel):
    data = change(panel)
    before, model = data.copy(), DYNAMIC_BINARY[name](DYNAMIC)
    with pytest.raises(DataError, match=message):
        model.fit(data)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(NotFittedError):
        model.predict(panel)


@pytest.mark.parametrize("name", ["binary", "jackknife", "bootstrap"])
def test_every_row_perfectly_classified(name, panel):
    with pytest.raises(DataError, match="perfectly classified: 720 by the effects"):
        DYNAMIC_BINARY[name](STATIC).fit(panel.assign(y=panel.id % 2))
    with pytest.raises(DataError, match=r"dummies that predict the outcome \('d'\)"):
        DYNAMIC_BINARY[name](STATIC).fit(panel.assign(d=panel.y))


def test_time_is_read_only_when_it_is_needed(panel):
    data = pd.concat([panel, panel[:1]]).assign(t=lambda df: "wave " + df.t.astype(str))
    assert BinaryChoiceFE(STATIC).fit(data).converged_
    with pytest.raises(DataError, match="no certain order"):
        BinaryChoiceFE(STATIC, bandwidth=1).fit(data)
    with pytest.raises(DataError, match="Two rows"):
        BinaryChoiceFE(STATIC, bandwidth=1).fit(pd.concat([panel, panel[:1]]))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    in_turn(
        DYNAMIC_BINARY,
        [
            (lambda df: df.assign(g=df.g.replace("c", "new")), "'g' has the value 'new'"),
            (lambda df: df.assign(z=0.0), r"'log\(z\)' is infinite"),
            (first_rows("z", "n/a"), "'z' held numbers.*'n/a'"),
            (lambda df: df.assign(y=df.y + 1), "outcome 'y' holds 2"),
            (lambda df: df.assign(t="Jan"), "no certain order"),
            (lambda df: df.rename(columns={"z": "Z"}), "no column 'z'.*'Z'"),
        ],
    ),
)
def test_at_predict(name, change, message, panel):
    model = DYNAMIC_BINARY[name]("y ~ lag(y) + g + log(z) | id + t").fit(panel)
    with pytest.raises(SkfeError, match=message):
        model.predict(change(panel))


@every_estimator
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": np.r_[-1, np.ones(719)]}, "sample_weight is negative in 1 row"),
        ({"sample_weight": np.r_[np.nan, np.ones(719)]}, "sample_weight is missing in 1 row"),
        ({"sample_weight": np.ones(3)}, "sample_weight has 3 values"),
        ({"sample_weight": 2.0}, "sample_weight must be one-dimensional"),
        ({"y": [0, 1]}, "y has 2 values, but the data has 720 rows"),
    ],
)
def test_arguments(name, arguments, message, panel):
    with pytest.raises(DataError, match=message):
        DYNAMIC_BINARY[name](STATIC).fit(panel, **arguments)


@every_estimator
def test_every_hyperparameter_is_checked(name, panel):
    for parameter in DYNAMIC_BINARY[name](STATIC).get_params():
        with pytest.raises(ParameterError, match=f"^{parameter.split('__')[-1]} must be"):
            DYNAMIC_BINARY[name](STATIC).set_params(**{parameter: -1.5}).fit(panel)


@pytest.mark.parametrize("meta", [SplitPanelJackknife, ParametricBootstrap])
def test_meta_estimators_do_not_nest(meta, panel):
    with pytest.raises(ParameterError, match="estimator must be a BinaryChoiceFE"):
        meta(SplitPanelJackknife(BinaryChoiceFE(STATIC))).fit(panel)


LIMITS = """
import resource
import numpy as np, pandas as pd
from skfe import BinaryChoiceFE
from skfe.exceptions import FormulaError

rows = np.arange(500_000)
df = pd.DataFrame({"y": rows % 2, "x": rows / 7, "id": rows // 10, "a": rows % 1500, "b": rows % 1499})
df = pd.concat([df, pd.DataFrame({f"v{j}": pd.Categorical(rows % 2) for j in range(40)})], axis=1)
names = [f"v{j}" for j in range(40)]
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
for terms in [
    "C(id)", "C(a) + C(b)", "C(a):C(b)", "poly(x, 100000)", "bs(x, df=100000)", "*".join(names), ":".join(names),
    f"({'+'.join(names)})^9", "(x + a)^999999999", "+".join(f"I(x+{j})" for j in range(3000)), "x+" * 60_000 + "x",
    "log(" * 5000 + "x" + ")" * 5000,
]:
    try:
        BinaryChoiceFE(f"y ~ {terms}").fit(df)
    except FormulaError:
        print("refused")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on the address space")
def test_limits_refuse_before_allocating():
    assert subprocess.check_output([sys.executable, "-c", LIMITS], text=True).split() == ["refused"] * 12


def test_only_a_separate_y_is_called_an_unknown_label_type(panel):
    with pytest.raises(DataError, match=r"'z' has 720 values.*DistributionRegression\.$"):
        BinaryChoiceFE("z ~ x | id").fit(panel)
    with pytest.raises(DataError, match="Unknown label type"):
        BinaryChoiceFE().fit(panel[["x"]], panel.z)

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jadmm.interop.sklearn import ElasticNet, ElasticNetCV, Lasso, LassoCV, fitting
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X, y = load_diabetes(return_X_y=True, scaled=False)
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(y))


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def reference(model):
    """scikit-learn's own estimator with the same parameters, run to the last digits."""
    exact = {"tol": 1e-13, "max_iter": 10**6}
    exact |= {"warm_start": False} if hasattr(model, "warm_start") else {}
    return getattr(linear_model, type(model).__name__)(**model.get_params() | exact)


def assert_fits_alike(model, *data, tolerance=1e-6):
    expected = reference(model).fit(*data)
    model.fit(*data)
    for name in ("coef_", "intercept_", "n_iter_", "dual_gap_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name))
    assert_close(model.coef_, expected.coef_, tolerance)
    assert_close(model.predict(data[0]), expected.predict(data[0]), tolerance)
    np.testing.assert_array_equal(model.coef_ == 0, expected.coef_ == 0)


@pytest.mark.parametrize("kind", [Lasso, ElasticNet])
@pytest.mark.parametrize("alpha", [1e-3, 0.1, 1.0, 30.0, 1e4])
@pytest.mark.parametrize("scaled", [True, False])
def test_coefficients_are_scikit_learns_on_the_diabetes_data(kind, alpha, scaled):
    model = kind(alpha)
    assert_fits_alike(model, *load_diabetes(return_X_y=True, scaled=scaled))
    assert model.coef_.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_sample_weights_count_as_in_scikit_learn(fit_intercept):
    assert_fits_alike(ElasticNet(2.0, l1_ratio=0.8, fit_intercept=fit_intercept), X, y, WEIGHTS)


@pytest.mark.slow
def test_positive_keeps_coefficients_non_negative():
    assert_fits_alike(Lasso(0.5, positive=True), X, y)


@pytest.mark.slow
def test_many_targets_are_fitted_at_once():
    assert_fits_alike(Lasso(), X, np.stack([y, -1e3 * y[::-1], X[:, 2]], axis=1), WEIGHTS)


@pytest.mark.slow
def test_more_features_than_samples():
    rng = np.random.default_rng(1)
    wide = rng.standard_normal((30, 100))
    assert_fits_alike(Lasso(0.02), wide, wide[:, :5].sum(1) + 0.1 * rng.standard_normal(30))


@pytest.mark.slow
def test_float32_stays_float32():
    model = Lasso().fit(X.astype(np.float32), y)
    assert model.coef_.dtype == np.float32
    assert_close(model.coef_, reference(model).fit(X, y).coef_, 1e-3)


def test_a_single_column_of_targets_has_scikit_learns_shapes():
    assert_fits_alike(Lasso(), X, y[:, None])


def test_no_penalty_is_least_squares_and_a_constant_column_gets_zero():
    model = Lasso(0.0).fit(np.c_[X, np.full(len(X), 0.1)], y)
    assert_close(model.coef_[:-1], linear_model.LinearRegression().fit(X, y).coef_, 1e-6)
    assert model.coef_[-1] == 0


def test_frames_and_sparse_matrices_fit_as_arrays_do():
    frame, target = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    expected, named = Lasso().fit(X, y).coef_, Lasso().fit(frame, target)
    assert list(named.feature_names_in_) == list(frame.columns)
    assert_close(named.coef_, expected, 1e-9)
    assert_close(Lasso().fit(scipy.sparse.coo_array(X), y).coef_, expected, 1e-9)


def test_a_warm_start_survives_pickling_and_saves_the_steps():
    model = Lasso(warm_start=True).fit(X, y)
    assert model.n_iter_ > 0
    model = pickle.loads(pickle.dumps(model))
    assert model.fit(X, y).n_iter_ == 0
    assert_fits_alike(model.set_params(alpha=5.0), X[:300], y[:300])
    with pytest.raises(ValueError, match="warm_start=False"):
        model.fit(X[:, :4], y)


def test_a_warm_start_reads_coefficients_that_the_user_set():
    model = Lasso(warm_start=True)
    model.coef_ = Lasso().fit(X, y).coef_
    assert model.fit(X, y).n_iter_ == 0


def test_running_out_of_steps_warns():
    with pytest.warns(ConvergenceWarning, match="1 of 1 targets reached max_iter"):
        model = Lasso(max_iter=1).fit(X, y)
    assert model.n_iter_ == 1


def test_a_tolerance_of_zero_ends_at_the_rounding_floor():
    assert_fits_alike(Lasso(tol=0.0), X, y, tolerance=1e-9)


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (Lasso(-1.0), None, "alpha"),
        (ElasticNet(l1_ratio=2), None, "l1_ratio"),
        (Lasso(), WEIGHTS - 1, "negative"),
        (Lasso(), WEIGHTS[1:], "one weight for each row"),
    ],
)
def test_bad_parameters_are_named(model, weights, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y, weights)


def test_a_grid_search_over_a_pipeline_scores_as_scikit_learns_does_with_one_shape(monkeypatch):
    def scores(model):
        grid = {"elasticnet__alpha": [0.01, 1, 10], "elasticnet__l1_ratio": [0.3, 0.9]}
        search = GridSearchCV(make_pipeline(StandardScaler(), model), grid).fit(X, y)
        return search.cv_results_["mean_test_score"]

    shapes, solve = set(), fitting.lasso

    def recording(A, *args, **options):
        shapes.add(A.shape)
        return solve(A, *args, **options)

    monkeypatch.setattr(fitting, "lasso", recording)
    assert_close(scores(ElasticNet()), scores(reference(ElasticNet())), 1e-6)
    assert len(shapes) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [Lasso, ElasticNet, LassoCV, ElasticNetCV])
def test_it_passes_check_estimator(kind):
    results = check_estimator(kind())
    assert sum(result["status"] == "passed" for result in results) > 45


def test_scikit_learn_is_optional_and_its_absence_gives_the_command():
    script = (
        "import sys, jadmm, jadmm.interop\n"
        "assert 'sklearn' not in sys.modules\n"
        "sys.modules['sklearn'] = None\n"
        "import jadmm.interop.sklearn"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.strip().endswith('pip install ".[sklearn]"')


@pytest.mark.parametrize(
    ("model", "weights"),
    [
        (LassoCV(), None),
        pytest.param(ElasticNetCV(l1_ratio=[0.1, 0.5, 1.0]), None, marks=pytest.mark.slow),
        pytest.param(LassoCV(cv=ShuffleSplit(5, random_state=0)), WEIGHTS, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("scaled", [True, False])
def test_cross_validation_chooses_as_scikit_learn_does(model, weights, scaled):
    X, y = load_diabetes(return_X_y=True, scaled=scaled)
    exact = model.get_params() | {"tol": 1e-10, "max_iter": 10**6}
    expected = getattr(linear_model, type(model).__name__)(**exact).fit(X, y, sample_weight=weights)
    model.fit(X, y, weights)
    for name in ("alpha_", "alphas_", "mse_path_", "coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name))
        assert_close(getattr(model, name), getattr(expected, name), 1e-5)
    assert getattr(model, "l1_ratio_", None) == getattr(expected, "l1_ratio_", None)


@pytest.mark.parametrize("kind", [Lasso, LassoCV])
def test_fillers_in_rows_of_no_weight_change_nothing(kind):
    kept = np.arange(len(y)) % 5 > 2
    keywords = {}
    if kind is LassoCV:
        folds = np.arange(len(y)) % 3
        keywords = {"cv": PredefinedSplit(folds[kept]), "alphas": np.geomspace(100, 0.1, 10)}
    expected = reference(kind(**keywords)).fit(X[kept], y[kept])
    keywords |= {"cv": PredefinedSplit(folds)} if kind is LassoCV else {}
    filled = np.where(kept[:, None], X, 1e300), np.where(kept, y, -1e20)
    model = kind(**keywords).fit(*filled, kept)
    assert getattr(model, "alpha_", None) == getattr(expected, "alpha_", None)
    assert_close(model.predict(X), expected.predict(X), 1e-5)


class WeighedFolds(KFold):
    """Splits only the rows that have weight."""

    def split(self, X, y=None, groups=None, sample_weight=None):
        rows = np.flatnonzero(sample_weight)
        return [(rows[train], rows[test]) for train, test in super().split(rows)]


@pytest.mark.parametrize("kind", [LassoCV, ElasticNetCV])
def test_a_splitter_gets_the_weights_that_it_requests(kind):
    alphas = np.geomspace(100, 0.1, 10)
    splits = WeighedFolds(3).split(X, sample_weight=WEIGHTS)
    expected = reference(kind(cv=splits, alphas=alphas)).fit(X, y, sample_weight=WEIGHTS)
    with sklearn.config_context(enable_metadata_routing=True):
        splitter = WeighedFolds(3).set_split_request(sample_weight=True)
        model = kind(cv=splitter, alphas=alphas).fit(X, y, sample_weight=WEIGHTS)
        # One that does not ask for them is not given them.
        kind(cv=3, alphas=alphas).fit(X, y, sample_weight=WEIGHTS)
    assert_close(model.mse_path_, expected.mse_path_, 1e-5)


@pytest.mark.parametrize("l1_ratio", [[0.5, 2], [], [-0.1], [np.nan], ["half"]])
def test_a_bad_list_of_ratios_is_named(l1_ratio):
    with pytest.raises(ValueError, match="l1_ratio must be a number from 0 to 1"):
        ElasticNetCV(l1_ratio=l1_ratio).fit(X, y)


@pytest.mark.parametrize("kind", [Lasso, ElasticNet, LassoCV, ElasticNetCV])
def test_masked_data_are_refused(kind):
    for data in ((np.ma.masked_less(X, 2), y), (X, np.ma.masked_less(y, 50))):
        with pytest.raises(ValueError, match=r"masked array.*sample_weight"):
            kind().fit(*data)

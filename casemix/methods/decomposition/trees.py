"""A random forest or XGBoost as the outcome model, on the case mix and indicators of group and provider."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from casemix.common.errors import import_extra
from casemix.methods.core import Link, Mapper
from casemix.methods.core.parallel import generator
from casemix.methods.decomposition.sample import DecomposedPatients

FOLDS = 5
# Like the paper's Appendix H, but coarser. A forest is tuned on fewer trees than it is finally given.
GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "forest": {"max_features": (0.3, 0.7), "min_samples_leaf": (5, 15, 45)},
    "xgboost": {"max_depth": (2, 3, 5), "learning_rate": (0.03, 0.1, 0.3), "n_estimators": (50, 150)},
}
TUNING_TREES, TREES = 30, 150
STREAM = (5, 1)

Predictor = Callable[[sparse.csr_matrix], np.ndarray]


@dataclass(frozen=True)
class TreeLearner:
    """`optimism` is how far the error on the fitted patients falls short of the cross-validated one."""

    kind: str
    settings: Mapping[str, float]
    seed: int
    optimism: float = 0.0

    def train(self, features: sparse.csr_matrix, y: np.ndarray, link: Link, trees: int = TREES) -> Predictor:
        common = {"random_state": self.seed, "n_jobs": 1, **self.settings}
        if self.kind == "forest":
            # On a 0/1 outcome, splitting by variance is splitting by Gini impurity.
            model = _library(self.kind).RandomForestRegressor(trees, **common)
        else:
            objective = "reg:squarederror" if link.linear else "reg:logistic"
            start = y.mean() if link.linear else np.clip(y.mean(), 1e-3, 1 - 1e-3)
            model = _library(self.kind).XGBRegressor(objective=objective, base_score=float(start), **common)
        return model.fit(features, y).predict


@dataclass(frozen=True)
class TreeFit:
    """`shape` is (groups, providers). `residual` is None where the mean sets the variance."""

    learner: TreeLearner
    predict: Predictor
    shape: tuple[int, int]
    residual: float | None

    def means(self, x: np.ndarray) -> np.ndarray:
        patient, group, provider = np.indices((len(x), *self.shape)).reshape(3, -1)
        predicted = self.predict(_features(x[patient], group, provider, self.shape))
        return predicted.astype(float).reshape(len(x), *self.shape)


def fit_trees(
    sample: DecomposedPatients, learner: TreeLearner, rows: np.ndarray | slice = slice(None)
) -> TreeFit:
    features, y = _own_features(sample)[rows], sample.y[rows]
    predict = learner.train(features, y, sample.family.link)
    residual = (
        None
        if sample.family.known_variance
        else float(np.mean((y - predict(features)) ** 2)) + learner.optimism
    )
    return TreeFit(learner, predict, sample.sizes.T.shape, residual)


def fit_tuned(sample: DecomposedPatients, kind: str, seed: int, mapper: Mapper) -> TreeFit:
    """With the settings of least squared error in five-fold cross-validation."""
    _library(kind)
    grid, rng = GRIDS[kind], generator(seed, 0, STREAM)
    state = int(rng.integers(2**31))
    learners = [
        TreeLearner(kind, dict(zip(grid, each, strict=True)), state)
        for each in itertools.product(*grid.values())
    ]
    folds = rng.permutation(len(sample.y)) % FOLDS
    errors = np.sum(mapper(_fold_errors, (sample, learners, folds), range(FOLDS)), axis=0) / len(folds)
    best = fit_trees(sample, learners[int(errors.argmin())])
    if best.residual is None:
        return best
    learner = replace(best.learner, optimism=float(errors.min()) - best.residual)
    return replace(best, learner=learner, residual=float(errors.min()))


def halves(sample: DecomposedPatients, learner: TreeLearner) -> tuple[TreeFit, TreeFit]:
    """Fits to two random halves. Half their difference has the noise of a fit to all, and no signal."""
    order = generator(learner.seed, 1, STREAM).permutation(len(sample.y))
    return fit_trees(sample, learner, order[0::2]), fit_trees(sample, learner, order[1::2])


def _fold_errors(shared: tuple[DecomposedPatients, list[TreeLearner], np.ndarray], fold: int) -> list[float]:
    sample, learners, folds = shared
    features, held = _own_features(sample), folds == fold
    fits = (
        each.train(features[~held], sample.y[~held], sample.family.link, TUNING_TREES) for each in learners
    )
    return [float(((sample.y[held] - predict(features[held])) ** 2).sum()) for predict in fits]


def _library(kind: str) -> Any:
    return import_extra("sklearn.ensemble" if kind == "forest" else "xgboost", "ml", f"Model {kind!r}")


def _own_features(sample: DecomposedPatients) -> sparse.csr_matrix:
    return _features(sample.x, sample.group, sample.provider, sample.sizes.T.shape)


def _features(
    x: np.ndarray, group: np.ndarray, provider: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Every value of x is stored, even a zero, because XGBoost takes an absent one for missing."""
    rows, columns = x.shape
    values, where = np.ones((rows, columns + 2), np.float32), np.empty((rows, columns + 2), np.int32)
    values[:, :columns], where[:, :columns] = x, np.arange(columns)
    where[:, -2], where[:, -1] = columns + group, columns + shape[0] + provider
    starts = np.arange(rows + 1, dtype=np.int32) * (columns + 2)
    return sparse.csr_matrix((values.ravel(), where.ravel(), starts), (rows, columns + sum(shape)))

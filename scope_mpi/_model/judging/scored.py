"""A Worker's rows as a model has scored them, and its weighted sums over those."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data import label_sets
from scope_mpi._data.load.loader import Share
from scope_mpi._data.rows import Batch
from scope_mpi._model.fitted import SCORES_AT_ONCE, Fitted, by_class, class_numbers, top_numbers
from scope_mpi._model.judging import ranking
from scope_mpi._objective.links import normalisers
from scope_mpi._objective.loss import Loss

SCORE_DIGITS = 10  # of a rate's logarithm: taking the offset off again must not part equal rates


class Standing(NamedTuple):
    """Of the rows that have a weight s. Their `order` is that of the predictions, or of the rates.

    Beyond two classes, a prediction is the likeliest class's probability, and a label whether that
    class came.
    """

    order: np.ndarray
    sizes: np.ndarray
    """s·exposure."""
    predicted: np.ndarray
    observed: np.ndarray
    """Both are times s."""
    weights: np.ndarray


class Stands(ranking.Ranked):
    """Rows that can be put in the order of their predictions."""

    influences: np.ndarray
    """On the Gini, as `comparison.py` defines them."""

    def standing(self) -> Standing:
        raise NotImplementedError

    def figures(self) -> dict[str, np.ndarray]:
        """For each metric that is a mean, or its root: the term of each row that has a weight."""
        raise NotImplementedError

    def standing_sums(self) -> np.ndarray:
        return np.array([column.sum() for column in self.standing()[1:4]])

    def rank_predictions(self) -> np.ndarray:
        """With the sizes, the rows, and what was predicted and observed. Returns all the sizes."""
        order, sizes, predicted, observed, _ = self.standing()
        self.rank(order, sizes, np.ones(len(sizes)), predicted, observed)
        return np.array([sizes.sum()])

    def _shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order; what a good model has at its upper end; and what that is measured against."""
        found = self.standing()
        return found.order, found.observed, found.sizes

    def rank_shares(self) -> np.ndarray:
        """Returns the two totals, and how many labels are below 0."""
        self.rank(*(shares := self._shares()))
        self._balances: list[np.ndarray] = []
        return np.array([shares[1].sum(), shares[2].sum(), np.count_nonzero(shares[1] < 0)])

    def take_balances(self, keys: np.ndarray, balances: np.ndarray) -> None:
        """For the next range of keys: the share of each total that is below, less that above."""
        own = self._tally[0]
        own = own[own.searchsorted(keys[0]) : own.searchsorted(keys[-1], "right")]
        self._balances.append(balances[:, keys.searchsorted(own)])

    def find_influences(self, totals: np.ndarray, gini: float) -> None:
        order, *shares = self._shares()
        labels, sizes = np.array(shares) / totals[:, None]
        balances = np.hstack([np.zeros((2, 0)), *self._balances])[
            :, self._tally[0].searchsorted(order)
        ]
        self.influences = labels * (balances[1] - gini) - sizes * (balances[0] + gini)


def class_targets(batch: Batch, model: Fitted) -> np.ndarray:
    """The labels as numbers: their own, or their class's."""
    labels, classes = batch.labels, model.classes
    assert labels is not None
    if labels.ndim > 1 or label_sets.are_sets(labels):
        raise InputError(
            f"{batch.locate(0)}: it has several labels, and the model has one for each row"
        )
    if (labels.dtype.kind == "U") != (classes is not None and classes.dtype.kind == "U"):
        kind = "a number" if labels.dtype.kind == "U" else "a word"
        raise InputError(
            f"{batch.locate(0)}: the label is {labels[0].item()!r}; the model needs {kind}"
        )
    if classes is None:
        batch.check_labels(model.loss)
        return labels.astype(np.float64)
    numbers = np.minimum(classes.searchsorted(labels), len(classes) - 1)
    known = ", ".join(map(repr, classes[:10].tolist())) + ", …" * (len(classes) > 10)
    batch.refuse(
        classes[numbers] != labels,
        lambda i: f"the label {labels[i].item()!r} is not one of the model's classes ({known})",
    )
    return numbers


class Scored(Served, Stands):
    def __init__(
        self,
        loss: Loss,
        scores: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        offsets: np.ndarray | None,
    ) -> None:
        """Scores are outputs × rows. A target is a label, or its class's number."""
        self._loss, self._scores, self._targets, self._weights = loss, scores, targets, weights
        self._log_exposures = offsets if loss.takes_exposure else None
        self._chosen: slice | np.ndarray = slice(None)
        """The columns of the scores that the targets and the weights are for."""

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Scores, targets and weights. With many classes, there may be no room for a whole copy."""
        step = SCORES_AT_ONCE // len(self._scores)
        for start in range(0, max(len(self._targets), 1), step):
            rows = slice(start, start + step)
            own = rows if isinstance(self._chosen, slice) else self._chosen[rows]
            scores = np.ascontiguousarray(self._scores[:, own])
            yield scores, self._targets[rows], self._weights[rows]

    def _by_row(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """`function` gives something for each row, from the scores of some."""
        return np.concatenate([function(scores) for scores, _, _ in self._pieces()], axis=-1)

    def _sums(self, *columns: np.ndarray | float) -> np.ndarray:
        counted = self._weights > 0
        return np.array([(self._weights * column)[counted].sum() for column in columns])

    def totals(self) -> np.ndarray:
        """The rows, Σ s and Σ s·target."""
        return np.append(len(self._targets), self._sums(1.0, self._targets))

    def _row_losses(self) -> np.ndarray:
        return np.concatenate([self._loss.values(y, scores) for scores, y, _ in self._pieces()])

    def loss_sums(self, class_factors: np.ndarray | None) -> np.ndarray:
        factors = 1.0 if class_factors is None else class_factors[self._targets]
        return self._sums(factors * self._row_losses(), factors)

    def classification_sums(self, classes: int) -> np.ndarray:
        """Of the rows that are right, of the losses, and of each class's predictions and labels."""
        found, inverse = self._by_row(class_numbers), self._loss.link.inverse
        if self._loss.has_probabilities:
            predicted = np.sum([inverse(scores) @ s for scores, _, s in self._pieces()], axis=0)
        else:
            predicted = np.bincount(found, self._weights, classes)
        observed = np.bincount(self._targets, self._weights, classes)
        sums = self._sums(found == self._targets, self._row_losses())
        return np.concatenate([sums, predicted, observed])

    def top_sums(self, top: int) -> np.ndarray:
        """Of the rows whose class is among the best so many."""
        best = self._by_row(lambda scores: top_numbers(by_class(scores), top))
        return self._sums((best == self._targets).any(axis=0))

    def regression_sums(self, mean: float) -> np.ndarray:
        predictions = self._by_row(self._loss.link.inverse)[0]
        residuals, spreads = predictions - self._targets, (self._targets - mean) ** 2
        return self._sums(
            residuals**2, np.abs(residuals), spreads, 2 * self._row_losses(), predictions
        )

    def rank_class(self, number: int) -> None:
        """From its highest score down, with the weight of its rows and of the others."""
        is_softmax = len(self._scores) > 1 and self._loss.has_probabilities
        if is_softmax and number == 0:
            self._normalisers = self._by_row(normalisers)
        own = self._scores[min(number, len(self._scores) - 1), self._chosen]
        if is_softmax:
            own = own - self._normalisers[0] - self._normalisers[1]
        is_member = self._targets == number
        self.rank(-own, self._weights * is_member, self._weights * ~is_member)

    def standing(self) -> Standing:
        inverse, observed = self._loss.link.inverse, self._targets
        if len(self._scores) > 1:
            predicted = self._by_row(lambda scores: inverse(scores).max(axis=0))
            observed = self._by_row(class_numbers) == observed
        else:
            predicted = self._by_row(inverse)[-1]
        counted = self._weights > 0
        predicted, weights = predicted[counted], self._weights[counted]
        order, sizes = predicted, weights
        if self._log_exposures is not None:
            logs = self._log_exposures[self._chosen][counted]
            order = (self._scores[0, self._chosen][counted] - logs).round(SCORE_DIGITS)
            sizes = weights * np.exp(logs)
        return Standing(order, sizes, weights * predicted, weights * observed[counted], weights)

    def _shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self._loss.has_classes:
            return super()._shares()
        own = self._weights > 0
        weights, targets = self._weights[own], self._targets[own]
        return self._scores[0, self._chosen][own], weights * targets, weights * (1 - targets)

    def figures(self) -> dict[str, np.ndarray]:
        if self._loss.has_classes:
            found = {"accuracy": 1.0 * (self._by_row(class_numbers) == self._targets)}
            found |= {"log_loss": self._row_losses()} if self._loss.has_probabilities else {}
        else:
            residuals = self._by_row(self._loss.link.inverse)[0] - self._targets
            found = {
                "rmse": residuals**2,
                "mae": np.abs(residuals),
                "deviance": 2 * self._row_losses(),
            }
        return {name: x[self._weights > 0] for name, x in found.items()}


class Grouped(Served):
    """Rows that can be measured a group at a time."""

    _share: Share

    def choose(self, rows: np.ndarray) -> None:
        """From now on, only these count."""
        raise NotImplementedError

    def group(self, most: int) -> list[str]:
        """Sort the rows by their key, for `select`. Returns up to `most` of the keys."""
        keys = np.concatenate(
            [np.zeros(0, "S1"), *(b.keys["by"] for b in self._share.rows.batches)]
        )
        words, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts[:most]))
        names = (word.decode(errors="replace") for word in words[:most].tolist())
        self._members = dict(zip(names, members, strict=False))
        return list(self._members)

    def select(self, word: str) -> None:
        self.choose(self._members.get(word, np.zeros(0, np.intp)))


class Evaluator(Scored, Grouped):
    """It keeps the scores of a few classes. No feature leaves its Worker."""

    def __init__(self, context: WorkerContext, share: Share, model: Fitted) -> None:
        scores, row = np.empty((len(model.coef), len(share.rows))), 0
        targets = [np.empty(0, np.intp)]
        for batch in share.sweep():
            targets.append(class_targets(batch, model))
            for piece, found in model.scored(batch):
                scores[:, row : row + len(piece)], row = found, row + len(piece)
                context.tick()
        weights, self._share = share.rows.column("weights", 1.0), share
        own = np.ones(len(share.rows)) if weights is None else weights
        self._all = np.concatenate(targets), own
        super().__init__(model.loss, scores, *self._all, share.rows.column("offsets", 0.0))

    def choose(self, rows: np.ndarray) -> None:
        self._chosen = rows
        self._targets, self._weights = (column[rows] for column in self._all)

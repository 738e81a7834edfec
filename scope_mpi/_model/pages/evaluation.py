"""The page of `evaluate --plot`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from scope_mpi._base.markup import Markup, brief, dotted, figures, shown, table
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.pages import axes as plots

_MOST_NAMED = 30  # groups in a plot
_MOST_LISTED = 1000  # outputs
_ACTUAL = "#222222"
Rows = list[dict[str, Any]]


def _numbers(found: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in found.items() if isinstance(x, int | float)}


def _column(rows: Rows, key: str) -> list[Any]:
    return [row[key] for row in rows]


def _with_note(svg: str, note: str) -> str:
    return f"{svg}<p>{note}</p>"


class Page:
    def __init__(
        self,
        model: Fitted,
        names: Sequence[str],
        by: str | None,
        found: dict[str, Any],
        drawn: Rows,
    ) -> None:
        """`drawn` has each model's `tenths` and `curve`."""
        self._model, self._by, self._found, self._drawn = model, by or "group", found, drawn
        self._each = [found, *filter(None, [found.get("against")])]
        self._names = [dotted(plots.colour(k), name) for k, name in enumerate(names[: len(drawn)])]
        loss = model.loss
        self._is_scaled = loss.has_probabilities or not loss.has_classes
        self._size, self._unit = "weight", "mean label"
        if loss.has_risk_sets:
            self._size, self._unit = "time at risk", "events per unit of time"
        elif loss.takes_exposure and model.has_offsets:
            self._size, self._unit = "exposure", "rate per unit of exposure"
        elif loss.has_classes:
            self._unit = "share" if len(model.coef) == 1 else "share that is right"

    def _metrics(self) -> str:
        header, found = ["Metric", *self._names], self._found
        compared = [found.get(x) for x in ("difference", "difference_standard_error") if x in found]
        rows = (
            [
                name,
                *(brief(x.get(name), 6) for x in self._each),
                *(brief(x.get(name, Markup("")), 3) for x in compared if x is not None),
            ]
            for name in _numbers(found)
        )
        return table(header + ["Difference", "Its standard error"][: len(compared)], rows)

    def _by_tenths(self, rows: Rows, title: str, predictions: dict[str, str]) -> str:
        axes, places = plots.new(title, self._unit), _column(rows, "tenth")
        axes.bar(places, _column(rows, "mean_label"), color="#cccccc", label="actual")
        for number, (key, label) in enumerate(predictions.items()):
            axes.plot(places, _column(rows, key), "o-", color=plots.colour(number), label=label)
        axes.set(xticks=range(1, 11), xlim=(0.4, 10.6))
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return plots.svg(axes)

    def _curves(self) -> Iterator[tuple[str, str]]:
        if tenths := self._drawn[0]["tenths"]:
            title = f"tenth of the {self._size}, from the lowest prediction up"
            svg = self._by_tenths(
                tenths, title, {"mean_prediction": "predicted"} if self._is_scaled else {}
            )
            yield (
                "Lift",
                _with_note(svg, "The steeper the bars rise, the better the model sorts the rows."),
            )
        if tenths and self._is_scaled:
            lines = [
                [(x["mean_prediction"], x["mean_label"]) for x in own["tenths"]]
                for own in self._drawn
            ]
            svg = plots.against_diagonal(lines, "o-", "predicted, by tenths", "actual")
            yield (
                "Calibration",
                _with_note(svg, "On the diagonal, the predictions are right on average."),
            )
        if lines := [own["curve"] for own in self._drawn if own["curve"]]:
            share = "events" if self._model.loss.has_risk_sets else "labels' total"
            title, *titles = (
                ("ROC curve", "false positive rate", "true positive rate")
                if self._model.loss.has_classes
                else (
                    "Lorenz curve",
                    f"share of the {self._size}, from the lowest prediction up",
                    f"share of the {share}",
                )
            )
            svg = plots.against_diagonal(lines, "-", *titles)
            yield title, _with_note(svg, "The farther from the diagonal, the better.")
        if rows := self._found.get("double_lift"):
            labels = {"mean_prediction": "this model", "mean_against": "the other"}
            svg = self._by_tenths(
                rows, "tenth, by how much more this model predicts than the other", labels
            )
            yield (
                "Double lift",
                _with_note(
                    svg,
                    "The models differ most at the ends. The better one follows the bars there.",
                ),
            )

    def _actual_against_expected(self, each: list[Rows]) -> str:
        """Many values that are numbers lie along an axis. Else the largest groups are named."""
        own, places, note = list(range(len(each[0]))), list[float](), ""
        with suppress(ValueError):
            places = [float(row["value"]) for row in each[0]]
        if is_axis := len(places) > 12 and all(map(math.isfinite, places)):
            own.sort(key=places.__getitem__)
            axes = plots.new(plots.short(self._by, 60), self._unit)
        else:
            own = sorted(sorted(own, key=lambda k: -each[0][k]["weight"])[:_MOST_NAMED])
            axes = plots.new(self._unit, "", plots.height_for(len(own)))
            plots.name_rows(axes, [each[0][k]["value"] for k in own])
            note = f"These are the {len(own)} largest of {len(each[0]):,}. " * (
                len(own) < len(each[0])
            )
        largest = max(row["weight"] for row in each[0]) or 1

        def points(rows: Rows, key: str) -> tuple[Sequence[float], Sequence[float]]:
            values = [rows[k][key] for k in own]
            return ([places[k] for k in own], values) if is_axis else (values, range(len(own)))

        sizes = [4 + 50 * each[0][k]["weight"] / largest for k in own]
        axes.scatter(*points(each[0], "actual"), sizes, _ACTUAL, label="actual", zorder=2)
        for number, (rows, label) in enumerate(
            zip(each, ("expected", "by the other"), strict=False)
        ):
            style = {"color": plots.colour(number), "label": label, "ms": 11, "mew": 2}
            axes.plot(*points(rows, "expected"), "-" if is_axis else "|", **style)
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return _with_note(plots.svg(axes), f"{note}A larger dot has more {self._size}.")

    def _groups(self) -> Iterator[str]:
        groups, key = self._found["by"], "actual_against_expected"
        yield f"<h2>By {shown(self._by)}</h2>"
        rates = {row["value"]: row for row in self._found.get(key, ())}
        if rates:
            each = [own[key] for own in self._each if key in own]
            yield figures({"Actual against expected": self._actual_against_expected(each)})
        keys = ["weight", "actual", "expected", "ratio"] * bool(rates)
        names = [x for x in _numbers(self._found) if not (rates and x.startswith("mean_"))]
        rows = (
            [
                word or "(missing)",
                *(brief(x, 4) for x in [*(rates[word][x] for x in keys), *map(own.get, names)]),
            ]
            for word, own in groups.items()
        )
        yield table([self._by, *[self._size, *keys[1:]][: len(keys)], *names], rows)

    def _outputs(self) -> Iterator[str]:
        keys = [
            x
            for x, own in self._found.items()
            if isinstance(own, dict) and x.endswith(("_output", "_prediction", "_label"))
        ]
        if keys:
            names = list(self._found["mean_label"])
            rows = (
                [str(x), *(brief(self._found[key][x], 4) for key in keys)]
                for x in names[:_MOST_LISTED]
            )
            more = f", for the first {_MOST_LISTED:,}" * (len(names) > _MOST_LISTED)
            yield f"<h2>By {'class' if self._model.loss.has_classes else 'output'}{more}</h2>"
            yield table(["", *(key.removesuffix("_by_output") for key in keys)], rows)

    def parts(self) -> Iterator[str]:
        yield from (self._metrics(), figures(dict(self._curves())), *self._outputs())
        yield from self._groups() if "by" in self._found else ()

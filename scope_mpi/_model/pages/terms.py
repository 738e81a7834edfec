"""`Model.plot`: one term's effect on the score, or how much each term matters."""

from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.schema import CATEGORY, NUMBER, SMOOTH, Feature
from scope_mpi._model import effects, term_table
from scope_mpi._model.effects import Levels
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.pages import axes as plots

_MOST_TERMS, _MOST_NAMED, _POINTS = 25, 40, 200
_LONGEST_CENTRED = 30  # letters of a title: the names of levels can push a longer one off the edge
_EFFECT = "effect on the score"
_WIDEST_FACTOR = 5.0  # of the score: beyond it, an axis of factors says nothing


def _axes(given: Any, height: float, x_title: str, y_title: str) -> Any:
    if given is None:
        from matplotlib import pyplot

        given = pyplot.figure(figsize=(6.4, height), layout="constrained").subplots()
    return plots.styled(given, x_title, y_title)


def _importance(model: Fitted, given: Any) -> Any:
    names, sizes, count = effects.importance(model, _MOST_TERMS)
    title = (
        "standard deviation of its part of the score"
        if model.profile
        else "size of its coefficients"
    )
    axes = _axes(given, plots.height_for(len(names)), title, "")
    axes.barh(range(len(names)), sizes, color=plots.colour(0))
    plots.name_rows(axes, names)
    axes.set_title(
        f"The {len(names)} largest of {count:,} terms" if count > len(names) else "Terms"
    )
    return axes


def _curves(model: Fitted, feature: Feature, own: range, given: Any) -> Any:
    smooth = (feature.sides or [feature])[0]
    knots = smooth.knots or ()
    places = np.linspace(knots[0], knots[-1], _POINTS)
    rows = list(term_table.of_curves(model.widened(), feature, own, places.tolist()))
    argument = feature.name[2:-1].partition(", by=")[0]
    axes, is_few = (
        _axes(given, 3.8, plots.short(argument, 60), _EFFECT),
        len(feature.curves) <= len(plots.COLOURS),
    )
    for number in range(len(feature.curves)):
        some = rows[number * _POINTS : (number + 1) * _POINTS]
        heights, *ends = (
            [row.get(key, np.nan) for row in some] for key in ("coefficient", "lower", "upper")
        )
        label, shade = (
            plots.short(feature.values[number]) if feature.sides else None,
            plots.colour(number * is_few),
        )
        axes.plot(
            places,
            heights,
            color=shade,
            alpha=1 if is_few else 0.3,
            label=label if is_few else None,
        )
        if is_few:
            axes.fill_between(places, *ends, color=shade, alpha=0.18, linewidth=0)
    return axes


def _line(model: Fitted, own: range, each: dict[str | None, Levels], title: str, given: Any) -> Any:
    """Over two deviations on each side of the mean, where it is 0."""
    assert model.profile
    mean, deviation = (model.profile.of(x, np.array(own))[0] for x in ("means", "deviations"))
    apart, axes = (
        np.linspace(-2, 2, 3) * deviation,
        _axes(given, 3.8, plots.short(title, 60), _EFFECT),
    )
    for number, (label, found) in enumerate(each.items()):
        heights, band, shade = (
            apart * found.coef,
            np.abs(apart) * found.reaches,
            plots.colour(number),
        )
        axes.plot(mean + apart, heights, color=shade, label=label)
        axes.fill_between(
            mean + apart, heights - band, heights + band, color=shade, alpha=0.18, linewidth=0
        )
    return axes


def _dots(each: dict[str | None, Levels], kept: np.ndarray, given: Any) -> Any:
    axes = _axes(given, plots.height_for(len(kept)) + 0.5, _EFFECT, "")
    for number, (label, found) in enumerate(each.items()):
        places = np.arange(len(kept)) + 0.6 * ((number + 0.5) / len(each) - 0.5)
        reaches = found.reaches[kept] if np.isfinite(found.reaches[kept]).any() else None
        axes.errorbar(
            found.coef[kept], places, None, reaches, "o", color=plots.colour(number), label=label
        )
    plots.name_rows(axes, [found.names[k] for k in kept])
    axes.axvline(0, color=plots.GREY, zorder=1)
    return axes


def _in_rank(each: dict[str | None, Levels], is_in_order: bool, given: Any) -> Any:
    """Too many levels to name."""
    count = len(next(iter(each.values())).names)
    title = (
        f"its {count:,} levels, {'in their order' if is_in_order else 'from the lowest effect up'}"
    )
    axes = _axes(given, 3.8, title, _EFFECT)
    for number, (label, found) in enumerate(each.items()):
        order = np.arange(count) if is_in_order else np.argsort(found.coef)
        heights, reaches, shade = found.coef[order], found.reaches[order], plots.colour(number)
        axes.plot(heights, color=shade, label=label)
        axes.fill_between(
            range(count), heights - reaches, heights + reaches, color=shade, alpha=0.18, linewidth=0
        )
    return axes


def _add_factors(axes: Any, is_across: bool) -> None:
    """A second axis, with e to the power of the first."""
    if np.abs(axes.get_xlim() if is_across else axes.get_ylim()).max() < _WIDEST_FACTOR:
        add = axes.secondary_xaxis if is_across else axes.secondary_yaxis
        other = add("top" if is_across else "right")
        (own := other.xaxis if is_across else other.yaxis).set_label_text("as a factor")
        own.set_major_formatter(lambda x, _: f"{np.exp(x):.3g}")


def _outputs(model: Fitted, output: Any) -> dict[str | None, int]:
    if output is not None or len(model.coef) == 1:
        return {None: 0 if output is None else effects.output_number(model, output)}
    if len(model.coef) > len(plots.COLOURS):
        raise InputError(f"the model has {len(model.coef):,} outputs; name one, with output=")
    return {plots.short(str(name)): k for k, name in enumerate(model.output_names)}


def draw(model: Fitted, term: str | None, output: Any, given: Any) -> Any:
    if term is None:
        return _importance(model, given)
    (feature, own), title, is_across = term_table.find(model, term), "", False
    if feature.kind == SMOOTH:
        axes = _curves(model, feature, own, given)
    else:
        each = {
            x: effects.levels(model, feature, own, k) for x, k in _outputs(model, output).items()
        }
        count = len(next(iter(each.values())).names)
        if feature.kind == NUMBER and model.profile and model.profile.means is not None:
            axes = _line(model, own, each, feature.name, given)
        elif count > _MOST_NAMED and feature.kind == CATEGORY and not feature.has_tags:
            axes = _in_rank(each, bool(feature.scale), given)
        else:
            kept, is_across = np.arange(count), True
            if count > _MOST_NAMED:
                coef, columns = np.array([x.coef for x in each.values()]), np.array(own)
                if feature.kind == CATEGORY:  # its levels have been sorted
                    places = {word: own.start + k for k, word in enumerate(feature.values)}
                    columns = np.array(
                        [places.get(x, own.start) for x in next(iter(each.values())).names]
                    )
                sizes = np.abs(coef).max(axis=0) * effects.deviations(model, columns)
                kept = np.argsort(-sizes, kind="stable")[:_MOST_TERMS]
                kept, title = (
                    kept[np.argsort(-coef[0, kept])],
                    f": the {len(kept)} largest of {count:,}",
                )
            axes = _dots(each, kept, given)
    title = plots.short(feature.name, 44) + title
    is_crowded = is_across and len(title) > _LONGEST_CENTRED
    axes.set_title(title, loc="right" if is_crowded else "center", **plots.PLAIN)
    if model.loss.link.ratio and (len(model.coef) == 1 or model.outputs is not None):
        _add_factors(axes, is_across)
    if axes.get_legend_handles_labels()[1]:
        by = feature.sides[1].name if feature.kind == SMOOTH and feature.sides else ""
        legend = axes.legend(frameon=False, title=plots.short(by))
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**plots.PLAIN)
    return axes

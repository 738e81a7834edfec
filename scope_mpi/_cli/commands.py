"""The commands, as rank 0 runs them. Each returns the exit code."""

import re
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

from scope_mpi import _kernels
from scope_mpi._base import outputs, signals, storage
from scope_mpi._base.errors import EXIT_NOT_CONVERGED, InputError, complain
from scope_mpi._base.text import to_json
from scope_mpi._cli import description, evaluation
from scope_mpi._comm.team import Team
from scope_mpi._data.cells import splits
from scope_mpi._data.find import copies, files
from scope_mpi._data.find.changes import Watch
from scope_mpi._data.layout import Like
from scope_mpi._data.load import inspection, loader, shards, survey
from scope_mpi._data.options import READ_OPTIONS, ReadOptions, by_role
from scope_mpi._data.read.matrices import hdf5
from scope_mpi._data.source import Notes
from scope_mpi._model import (
    explanation,
    exports,
    hazards,
    predictions,
    store,
    summary,
    term_table,
    usability,
)
from scope_mpi._model import relativities as tariffs
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import reading, verdict
from scope_mpi._model.predictions.columns import Extras
from scope_mpi._objective import losses
from scope_mpi._options import spelling
from scope_mpi._options.kinds import Number
from scope_mpi._run import earlier, selection, training
from scope_mpi._run.progress import Progress, plural, show
from scope_mpi._run.supervision import outputs_of, supervised_run

warn = partial(complain, "warning")


def _read_options(args: Namespace, purpose: str) -> ReadOptions:
    given = {name: getattr(args, name) for name in READ_OPTIONS}
    lists = "features", "categorical", "numeric", "ignore", "text", "tags", "dates"
    for option in lists if args.no_header else ():
        spans = (re.fullmatch(r"(\d{1,5})-(\d{1,5})", name) or name for name in given[option])
        given[option] = [
            str(name)
            for span in spans
            for name in ([span] if isinstance(span, str) else range(int(span[1]), int(span[2]) + 1))
        ]
    options = ReadOptions(
        **given | by_role(args.cluster), purpose=purpose, labels=files.paths_of(args.labels)
    )
    return splits.reading(options, args.validate_after)


def _usable(path: str, with_path: bool = False) -> Fitted:
    model = store.load(path, with_path)
    usability.check_status(model, f"the model {path}")
    if doubt := usability.doubt(model, f"the model {path}"):
        warn(doubt)
    return model


def _like(path: str) -> Like:
    if storage.of(path).kind(path) != storage.FOLDER:
        return reading.like(f"the model {path}", store.load(path))
    source = survey.sources_of([path], ReadOptions(), Notes(), Watch())[0]
    if source.shard is None or source.width is None:
        raise InputError(f"--like {path} is neither a model nor a folder of shards")
    return Like(path, hdf5.encoding(source.path), source.width)


def _load(team: Team, paths: list[str], options: ReadOptions, like: Like | None) -> loader.Dataset:
    _kernels.selected()  # a bad SCOPE_MPI_KERNEL is refused before the reading
    data = loader.from_files(team, paths, options, like)
    for warning in data.warnings:
        warn(warning)
    return data


def shard(team: Team, args: Namespace) -> int:
    progress = Progress(warn, quiet=args.quiet)
    like = None if args.like is None else _like(args.like)
    progress.say(f"reading {_named(args.data)}")
    options = _read_options(args, "store")
    done = shards.write(team, args.data, args.out, args.shards, options, like, args.overwrite)
    for warning in done.warnings:
        warn(warning)
    progress.say(
        f"wrote {plural(done.layout.rows, 'row')} × {plural(done.layout.width, 'column')} to "
        f"{plural(done.count, 'shard')} in {args.out}"
    )
    return 0


def inspect(team: Team, args: Namespace) -> int:
    options = _read_options(args, "store")
    found, warnings = inspection.describe(team, args.data, options, args.workers or team.ranks)
    for warning in warnings:
        warn(warning)
    show(to_json(found) if args.json else description.as_text(found, options))
    return 0


def train(team: Team, args: Namespace) -> int:
    args.checkpoint = f"{args.out}.checkpoint" if args.checkpoint is None else args.checkpoint
    options = _read_options(args, "fit")
    trained_on, held_out = files.paths_of(args.data), files.paths_of(args.validation)
    others = outputs_of(args.log, args.checkpoint)
    written = [outputs.Output("--out", args.out, store.OUTPUT), *others]
    inputs = [*trained_on, *held_out, *options.labels, *files.paths_of(args.validation_labels)]
    named = {
        name: path
        for name in ("init", "prior", "like")
        if (path := getattr(args, name)) is not None
    }
    outputs.check_apart(others, named.values())  # a model may be retrained in its own place
    outputs.check(written, inputs, args.overwrite)
    models = {name: store.load(path) for name, path in named.items()}
    progress = Progress(warn, args.log, args.quiet)
    has_validation, has_prior = args.validation is not None, args.prior is not None
    settings = selection.settings_for(vars(args), models.get("prior"))
    settings = selection.completed(settings, has_validation, list(options.keys), has_prior)
    losses.check_exposure(bool(args.exposure), settings.loss_function)
    for warning in earlier.other_loss(models.get("like"), settings):
        warn(warning)
    if held_out and (repeat := copies.first_repeat([*trained_on, *held_out])):
        raise InputError(
            f"--validation {repeat[1]} holds the training rows of {repeat[0]}, so it would choose "
            "the weakest penalty. Give other rows; or leave it out, and some will be held out"
        )
    like = earlier.like(
        f"the model {args.prior or args.init or args.like}",
        *map(models.get, ("init", "prior", "like")),
    )
    with supervised_run(team, settings, progress, signals.STARTED, args.overwrite) as checkpoint:
        progress.say(f"reading {_named(args.data)}")
        data = _load(team, args.data, replace(options, fingerprint=True), like)
        for warning in earlier.unlike(like, data.layout):
            warn(warning)
        for role, matters in (("fold_by", settings.cv), ("cluster", settings.standard_errors)):
            if matters and (kept := data.layout.unread_keys.get(role)):
                second = data.layout.unread_keys.get(f"second_{role}")
                flag = spelling.given(role, f"{kept},{second}" if second else kept)
                warn(f"the shards keep {kept!r}, but it is used only with {flag}")
        prior = validation = None
        if has_prior:
            prior = earlier.as_prior(models["prior"], data.layout, settings)
        if args.validation:
            like = training.columns_of(data.layout, prior)
            labels = files.paths_of(args.validation_labels)
            options = replace(options, cluster=None, second_cluster=None, labels=labels)
            validation = _load(team, args.validation, options, like)
        outputs.check_apart(written, [*data.files, *(validation.files if validation else ())])
        given = training.Given(validation, models.get("init"), prior)
        trained = training.fit(team, data, settings, progress, given, args.out, checkpoint)
    if trained.shortfall:
        warn(trained.shortfall)
        return EXIT_NOT_CONVERGED
    return 0


def _to_score(
    team: Team, args: Namespace, options: ReadOptions, model: Fitted, like: Like
) -> loader.Dataset:
    _kernels.selected()
    return reading.from_files(team, args.data, options, model, like)


def _numbers(option: str, text: str | None) -> list[Any]:
    return [Number(signed=True).from_text(option, x) for x in text.split(",")] if text else []


def predict(team: Team, args: Namespace) -> int:
    model, options, times = _usable(args.model), _read_options(args, "predict"), list[float]()
    model.check_top(args.top)
    if args.times is not None:
        baseline = hazards.Hazards(model)
        baseline.check_strata(bool(args.strata))
        checked = hazards.checked_times(_numbers("times", args.times), model)
        times = list(dict.fromkeys(checked.tolist()))
        options = replace(options, strata=args.strata or baseline.column)
    out, inputs = predictions.output(args.out), files.paths_of(args.data)
    outputs.check([out], [args.model, *inputs, *files.paths_of(args.labels)], args.overwrite)
    reader = explanation.for_reading(model) if args.explain else model
    if reader is not model:
        hinted = replace(options, schema=model.encoding.schema, habits=model.encoding.habits)
        hinted = replace(hinted, encoding=options.encoding or model.encoding.text_encoding)
        is_table = all(x.head for x in survey.sources_of(args.data, hinted, Notes(), Watch()))
        reader = reader if is_table else model
    data = _to_score(team, args, options, model, reading.like(f"the model {args.model}", reader))
    outputs.check_apart([out], data.files)  # only now is it known which files an HDF5 file links to
    extras = Extras(args.top, times, args.explain or 0, reader is not model)
    for warning in data.warnings:
        warn(warning)
    for warning in predictions.write(team, data, model, args.out, extras):
        warn(warning)
    written = plural(data.layout.rows, "prediction")
    Progress(warn, quiet=args.quiet).say(f"wrote {written} to {args.out}")
    return 0


def evaluate(team: Team, args: Namespace) -> int:
    paths, said = [args.model, *filter(None, [args.against])], set[str]()
    model, *others = map(_usable, paths)
    asked = verdict.Question(
        model, next(iter(others), None), paths, args.by, args.calibration, args.top, args.plot
    )
    inputs = [*paths, *files.paths_of(args.data), *files.paths_of(args.labels)]
    outputs.check([asked.output], inputs, args.overwrite)
    options = replace(_read_options(args, "fit"), numbers_rows=bool(others))

    def load(own: Fitted, path: str) -> loader.Dataset:
        data = _to_score(team, args, options, own, reading.like(f"the model {path}", own))
        outputs.check_apart([asked.output], data.files)
        for warning in (x for x in data.warnings if x not in said):
            warn(warning)
        said.update(data.warnings)
        return data

    found = verdict.answer(team, asked, load, warn)
    show(to_json(found) if args.json else evaluation.as_text(found, args.by))
    if args.plot and not args.json:
        Progress(warn, quiet=args.quiet).say(f"\nwrote {args.plot}")
    return 0


def relativities(team: Team, args: Namespace) -> int:
    outputs.check([outputs.Output("--out", args.out, tariffs.OUTPUT)], args.models, args.overwrite)
    columns, notes = tariffs.table(tariffs.named(args.models, list(map(_usable, args.models))))
    for note in notes:
        warn(note)
    tariffs.write(columns, args.out)
    Progress(warn, quiet=args.quiet).say(
        f"wrote {plural(len(columns['term']), 'row')} to {args.out}"
    )
    return 0


def coefficients(team: Team, args: Namespace) -> int:
    model = store.load(args.model)
    table = term_table.chosen(model, args.top, args.term, _numbers("at", args.at) or None)
    whole = summary.heading(model) | {"coefficients": table.rows, "notes": table.notes}
    show(to_json(whole) if args.json else table)
    return 0


def export(team: Team, args: Namespace) -> int:
    model = _usable(args.model, with_path=True)
    outputs.check([exports.output(args.to, args.out)], [args.model], args.overwrite)
    switches = {name: getattr(args, name) for name in exports.SWITCHES}
    waived = [name for name in exports.WAIVERS if getattr(args, name)]
    exports.export(model, args.to, args.out, warn, switches, waived)
    Progress(warn, quiet=args.quiet).say(f"wrote {args.out}")
    return 0


def report(team: Team, args: Namespace) -> int:
    from scope_mpi import _report

    outputs.check([outputs.Output("--out", args.out, _report.OUTPUT)], args.logs, args.overwrite)
    _report.write(args.logs, args.out)
    Progress(warn, quiet=args.quiet).say(f"wrote {args.out}")
    return 0


def _named(paths: list[str]) -> str:
    return paths[0] + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")

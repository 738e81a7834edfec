"""The commands, as rank 0 runs them. Each returns the exit code."""

import dataclasses
import math
import os
import re
from argparse import Namespace
from functools import partial

from scope_mpi import _kernels
from scope_mpi._base import signals
from scope_mpi._base.errors import EXIT_NOT_CONVERGED, InputError, complain
from scope_mpi._base.files import check_writable
from scope_mpi._cli import description
from scope_mpi._comm.team import Team
from scope_mpi._data import files, inspection, loading, shards
from scope_mpi._data.formats import hdf5
from scope_mpi._data.layout import Like
from scope_mpi._data.options import READ_OPTIONS, ReadOptions
from scope_mpi._data.source import Notes
from scope_mpi._model import exports, metrics, predictions, store
from scope_mpi._model.fitted import Fitted
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._run import training
from scope_mpi._run.progress import Progress, plural, show, to_json
from scope_mpi._run.supervision import supervised_run

warn = partial(complain, "warning")


def _read_options(args: Namespace, purpose: str) -> ReadOptions:
    given = {name: getattr(args, name) for name in READ_OPTIONS}
    for option in ("features", "categorical", "ignore") if args.no_header else ():
        spans = (re.fullmatch(r"(\d{1,5})-(\d{1,5})", name) or name for name in given[option])
        given[option] = [
            str(name)
            for span in spans
            for name in ([span] if isinstance(span, str) else range(int(span[1]), int(span[2]) + 1))
        ]
    return ReadOptions(**given, purpose=purpose)


def _check_outputs(inputs: list[str], **outputs: str | None) -> None:
    """Each output must be writable, and be neither an input nor another output."""
    for name, path in outputs.items():
        if path is not None:
            check_writable(path, f"--{name}")
    taken = {os.path.realpath(file): "an input" for file in files.find(inputs)}
    for name, path in outputs.items():
        if path is not None:
            if os.path.realpath(path) in taken:
                raise InputError(f"--{name} {path} is also {taken[os.path.realpath(path)]}")
            taken[os.path.realpath(path)] = f"--{name}"


def _like_model(path: str, model: Fitted) -> Like:
    return Like(f"the model {path}", model.encoding, model.width)


def _like(path: str) -> Like:
    if not os.path.isdir(path):
        return _like_model(path, store.load(path))
    source = files.survey([path], ReadOptions(), Notes())[0]
    if source.shard is None or source.width is None:
        raise InputError(f"--like {path} is neither a model nor a folder of shards")
    return Like(path, hdf5.encoding(source.path), source.width)


def _load(team: Team, paths: list[str], options: ReadOptions, like: Like | None) -> loading.Dataset:
    _kernels.selected()  # a bad SCOPE_MPI_KERNEL is refused before the reading
    data = loading.from_files(team, paths, options, like)
    for warning in data.warnings:
        warn(warning)
    return data


def shard(team: Team, args: Namespace) -> int:
    progress = Progress(warn, quiet=args.quiet)
    like = None if args.like is None else _like(args.like)
    progress.say(f"reading {_named(args.data)}")
    done = shards.write(team, args.data, args.out, args.shards, _read_options(args, "store"), like)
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
    settings = Settings(**{name: getattr(args, name) for name in OPTIONS})
    training.check_selection(settings, args.validation is not None)
    others = {"log": args.log, "checkpoint": args.checkpoint}
    _check_outputs(args.data + (args.validation or []), out=args.out, **others)
    progress, init, like = Progress(warn, args.log, args.quiet), None, None
    if args.init is not None:
        _check_outputs([args.init], **others)
        init = store.load(args.init)
        like = dataclasses.replace(_like_model(args.init, init), may_grow=True)
    with supervised_run(team, settings, progress, signals.STARTED) as checkpoint:
        progress.say(f"reading {_named(args.data)}")
        options, validation = _read_options(args, "fit"), None
        data = _load(team, args.data, dataclasses.replace(options, fingerprint=True), like)
        if args.validation:
            like = Like("the training data", data.layout.encoding, data.layout.width)
            validation = _load(team, args.validation, options, like)
        trained = training.fit(
            team, data, settings, progress, validation, init, args.out, checkpoint
        )
    progress.say(f"wrote {args.out}")
    if trained.shortfall:
        warn(trained.shortfall)
        return EXIT_NOT_CONVERGED
    return 0


def predict(team: Team, args: Namespace) -> int:
    model = store.load(args.model)
    _check_outputs([args.model, *args.data], out=args.out)
    data = _load(team, args.data, _read_options(args, "predict"), _like_model(args.model, model))
    predictions.write(team, data, model, args.out)
    if not args.quiet:
        show(f"wrote {plural(data.layout.rows, 'prediction')} to {args.out}")
    return 0


def evaluate(team: Team, args: Namespace) -> int:
    model = store.load(args.model)
    data = _load(team, args.data, _read_options(args, "fit"), _like_model(args.model, model))
    found = metrics.evaluate(team, data, model)
    if args.json:
        show(to_json(found))
        return 0
    for name, value in found.items():
        text = (
            f"{value:,}" if name == "rows" else "undefined" if math.isnan(value) else f"{value:.6g}"
        )
        show(f"{name:<18} {text}")
    return 0


def export(team: Team, args: Namespace) -> int:
    model = store.load(args.model, with_path=True)
    if os.path.realpath(args.out) == os.path.realpath(args.model):
        raise InputError(f"--out {args.out} is also an input")
    exports.export(model, args.to, args.out, warn)
    Progress(warn, quiet=args.quiet).say(f"wrote {args.out}")
    return 0


def report(team: Team, args: Namespace) -> int:
    from scope_mpi import _report

    for log in args.logs:
        if os.path.realpath(log) == os.path.realpath(args.out):
            raise InputError(f"--out {args.out} is also an input")
    _report.write(args.logs, args.out)
    Progress(warn, quiet=args.quiet).say(f"wrote {args.out}")
    return 0


def _named(paths: list[str]) -> str:
    return paths[0] + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")

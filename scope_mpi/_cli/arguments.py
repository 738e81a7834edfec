"""The commands and their options."""

import argparse
import csv
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from scope_mpi import __version__
from scope_mpi._data.shards import MAX_SHARDS
from scope_mpi._errors import InputError
from scope_mpi._export import FORMATS
from scope_mpi._settings import DEFAULT_L2, DTYPES, LOCAL_RESULTS, LOSSES, METHODS, Settings

_DATA = (
    "files, folders or globs, of LIBSVM, CSV or TSV (packed or not), Parquet, HDF5, .h5ad or .npz"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-3 and -1=5 are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _between(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"must be a whole number from {low} to {high}")
        return int(text)

    return parse


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or a list of them") from None
    if re.fullmatch(r"\d+,0\d+", text):
        raise argparse.ArgumentTypeError(
            f"{text} looks like a decimal comma. "
            f"Write a point; or, for a list, {numbers[0]},{numbers[1]}"
        )
    return numbers


def _class_weights(text: str) -> str | dict[str, float]:
    if text == "balanced":
        return text
    try:
        return {
            label.strip(): float(weight)
            for label, weight in (pair.rsplit("=", 1) for pair in text.split(","))
        }
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not balanced, or LABEL=W,…") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True)) if name]


def _delimiter(text: str) -> str:
    text = "\t" if text.lower() in ("tab", "\\t") else text
    if not (len(text) == 1 and text.isascii()) or text.isalnum() or text in '"\r\n.':
        raise argparse.ArgumentTypeError("must be tab, or one sign such as ; or |")
    return text


def _finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _add_input_options(parser: argparse.ArgumentParser, holds_rows: bool = True) -> None:
    add = parser.add_argument_group(
        "input", "A model, and shards, remember how their input was read."
    ).add_argument
    add("--skip-bad-rows", action="store_true", help="skip and count them, instead of stopping")
    add("--positive-above", type=_finite, metavar="X", help="make the label 1 if it is > X, else 0")
    add(
        "--hash-bits",
        type=_between(1, 30),
        metavar="N",
        help="hash categories, or LIBSVM indices, into 2^N columns",
    )
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="the first LIBSVM index (default: 1, unless index 0 appears)",
    )
    add(
        "--dtype",
        choices=DTYPES,
        help="how values are held (default: float32 for LIBSVM, float64 for tables, or as stored)",
    )
    if holds_rows:
        add(
            "--memory-map",
            choices=("auto", "always", "never"),
            default="auto",
            help="leave shards on disk (default: auto, where they don't fit in memory)",
        )

    add = parser.add_argument_group("tables", "NAMES are separated by commas.").add_argument
    add("--label", metavar="NAME", help="the column to predict (default: label, y or target)")
    add("--weight", metavar="NAME", help="the column of the rows' weights")
    add("--offset", metavar="NAME", help="a column that is added to the scores")
    add("--id", metavar="NAME", help="a column that predict copies to its output")
    for option, meaning in (
        ("--features", "the columns to learn from (default: all the others)"),
        ("--categorical", "columns whose numbers are categories; words always are"),
        ("--ignore", "columns to leave out"),
    ):
        add(option, type=_names, action="extend", default=[], metavar="NAMES", help=meaning)
    add(
        "--missing",
        choices=("error", "skip", "mean"),
        help="what a missing number does: stop, skip its row, or become the mean (default: error)",
    )
    add("--delimiter", type=_delimiter, metavar="SIGN", help="(default: told from the file)")
    add("--decimal", choices=(".", ","), metavar=".|,", help="(default: told from the file)")
    add("--no-header", action="store_true", help="the first row is data; columns are 1, 2, …")


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    add(
        "--workers",
        type=_between(1, 10**6),
        metavar="P",
        help="how many Workers to estimate the memory for (default: those of this run)",
    )
    add("--json", action="store_true", help="print one JSON object")
    _add_input_options(parser, holds_rows=False)


def _add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="files that train --log wrote, or is still writing")
    add("--out", required=True, metavar="FILE.html", help="the page")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _add_shard(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="INPUT", help=_DATA)
    add("--out", required=True, metavar="DIR", help="the folder; earlier shards in it are replaced")
    add(
        "--shards",
        type=_between(1, MAX_SHARDS),
        metavar="N",
        help="how many (default: one a Worker, and more for over 1 GB each)",
    )
    add(
        "--like",
        metavar="MODEL|DIR",
        help="encode the input as this model's data, or these shards, were",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")
    _add_input_options(parser, holds_rows=False)


def _add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    add("--out", required=True, metavar="MODEL", help="the model's file")
    add("--log", metavar="FILE", help="write a JSON line for each round")
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("objective").add_argument
    add(
        "--loss",
        choices=LOSSES,
        default=Settings.loss,
        help="beyond two classes, logistic is softmax and the hinges go one against the rest",
    )
    add("--huber-delta", type=float, metavar="X", help="where huber turns linear (default: 1)")
    add(
        "--l2",
        type=_numbers,
        metavar="X[,X…]",
        help=f"add X/2·‖w‖² to the mean loss (default: {DEFAULT_L2:g}, if no penalty is given)",
    )
    add("--l1", type=_numbers, metavar="X[,X…]", help="add X·‖w‖₁")
    add("-C", type=_numbers, metavar="X[,X…]", help="as in LIBLINEAR: l2 = 1 / (X·Σ weights)")
    add("--no-intercept", dest="fit_intercept", action="store_false", help="fit no intercept")
    add("--normalize-rows", action="store_true", help="scale each row to length 1")
    add("--standardize", action="store_true", help="scale each column to deviation 1")
    add(
        "--class-weight",
        type=_class_weights,
        metavar="balanced|LABEL=W,…",
        help="factors on the rows' weights",
    )

    add = parser.add_argument_group("choosing among a list of penalties").add_argument
    add("--validation", action="append", metavar="DATA", help="by the loss on this data")
    add("--cv", type=int, metavar="K", help="by the loss over K folds")

    add = parser.add_argument_group("solver").add_argument
    add(
        "--tol",
        type=float,
        default=Settings.tol,
        metavar="X",
        help="stop when the certified gap ≤ X·objective; "
        "0 runs --max-rounds rounds (default: %(default)g)",
    )
    add(
        "--max-rounds",
        type=int,
        default=Settings.max_rounds,
        metavar="N",
        help="(default: %(default)s)",
    )
    add("--init", metavar="MODEL", help="start from this model; the data may have more columns")
    add("--seed", type=int, default=Settings.seed, metavar="N", help="(default: %(default)s)")
    add(
        "--method",
        choices=METHODS,
        default=Settings.method,
        help="auto, the default, needs no tuning; paper is the paper's algorithm, exactly",
    )

    add = parser.add_argument_group(
        "pausing and resuming", "A DURATION is seconds, or as 90s, 30m, 2h, 1:30:00 or 1-12:00:00."
    ).add_argument
    add("--checkpoint", metavar="PATH", help="a run goes on from it (default: MODEL.checkpoint)")
    add(
        "--checkpoint-every",
        default=Settings.checkpoint_every,
        metavar="SECONDS",
        help="0 is after every round (default: %(default)g)",
    )
    add("--time-limit", metavar="DURATION", help="pause, with exit code 75, before this has passed")
    add(
        "--stall-timeout",
        default=Settings.stall_timeout,
        metavar="DURATION",
        help="end the job when a rank has made no progress for this long (default: 30m)",
    )

    add = parser.add_argument_group("with --method paper").add_argument
    add("--step", type=float, metavar="ETA", help="(default: 1 / (2 × a row's largest smoothness))")
    add("--proximal", type=float, metavar="C", help="(default: l2 / 100)")
    add("--inner-steps", type=int, metavar="M", help="(default: the Worker's rows)")
    add(
        "--local-result",
        choices=LOCAL_RESULTS,
        help="the iterate that a Worker sends (default: last)",
    )
    _add_input_options(parser)


def _add_scoring(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that train wrote")
    parser.add_argument("data", nargs="+", metavar="DATA", help=_DATA)
    _add_input_options(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_scoring(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_scoring(parser)
    parser.add_argument("--json", action="store_true", help="print the metrics as one JSON object")


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that train wrote")
    add("--to", required=True, choices=FORMATS, help="the format")
    add("--out", required=True, metavar="PATH", help="a file; for spark, a folder")
    add("--quiet", action="store_true", help="print only warnings and errors")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scope-mpi",
        description="Train large linear models with SCOPE over MPI. "
        "With no command, check the installation.",
        epilog="Under mpiexec -n N, rank 0 is the Master and the rest are Workers. "
        "With no launcher, one process does both jobs.",
    )
    parser.add_argument("--version", action="version", version=f"scope_mpi {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary, add_options in (
        ("shard", "convert data to HDF5 shards, which any number of Workers can read", _add_shard),
        ("inspect", "describe data, and the memory that training on it will need", _add_inspect),
        ("train", "train a model, until it is proven to be near the optimum", _add_train),
        ("predict", "write a CSV row of predictions for each row of the data", _add_predict),
        ("evaluate", "measure a model on labelled data", _add_evaluate),
        ("export", "write a model for another tool", _add_export),
        ("report", "draw the logs of runs on one self-contained page", _add_report),
    ):
        add_options(
            subparsers.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
            )
        )
    return parser

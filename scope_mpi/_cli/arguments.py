"""The commands and their options."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from scope_mpi import __version__
from scope_mpi._data.shards import MAX_SHARDS
from scope_mpi._errors import InputError
from scope_mpi._export import FORMATS
from scope_mpi._settings import DEFAULT_L2, DTYPES, LOCAL_RESULTS, LOSSES, METHODS, Settings

_DATA = "files, folders or globs, of LIBSVM text or HDF5"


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


def _add_input_options(
    parser: argparse.ArgumentParser, may_hash: bool, holds_rows: bool = True
) -> None:
    add = parser.add_argument_group("input").add_argument
    default = "1, unless index 0 appears" if may_hash else "the model's"
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help=f"the first LIBSVM index (default: {default})",
    )
    add(
        "--dtype",
        choices=DTYPES,
        help="how values are held (default: float32 for text, else as stored)",
    )
    if holds_rows:
        add(
            "--memory-map",
            choices=("auto", "always", "never"),
            default="auto",
            help="leave shards on disk (default: auto, where they don't fit in memory)",
        )
    if may_hash:
        add(
            "--hash-bits",
            type=_between(1, 30),
            metavar="N",
            help="hash LIBSVM indices into 2^N columns",
        )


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
    _add_input_options(parser, may_hash=True, holds_rows=False)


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
    _add_input_options(parser, may_hash=True)


def _add_scoring(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that train wrote")
    parser.add_argument("data", nargs="+", metavar="DATA", help=_DATA)
    _add_input_options(parser, may_hash=False)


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
        ("train", "train a model, until it is proven to be near the optimum", _add_train),
        ("predict", "write a CSV row of predictions for each row of the data", _add_predict),
        ("evaluate", "measure a model on labelled data", _add_evaluate),
        ("export", "write a model for another tool", _add_export),
    ):
        add_options(
            subparsers.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
            )
        )
    return parser

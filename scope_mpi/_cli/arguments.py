"""The commands and their options."""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from scope_mpi._base.errors import InputError
from scope_mpi._base.storage.credentials import check_address
from scope_mpi._base.version import VERSION
from scope_mpi._cli import examples
from scope_mpi._data.load.shards import MAX_SHARDS
from scope_mpi._data.options import KEY_ROLES, READ_OPTIONS
from scope_mpi._data.schema import SURVIVAL
from scope_mpi._model.explanation import MOST_TERMS
from scope_mpi._model.exports import FORMATS, SWITCHES, WAIVERS
from scope_mpi._objective.losses import ALL
from scope_mpi._options import spelling
from scope_mpi._options.by_column import ByColumn
from scope_mpi._options.kinds import Switch, Whole
from scope_mpi._options.option import Group, Option
from scope_mpi._options.settings import OBJECTIVE, OPTIONS, SELECTION, SOLVER
from scope_mpi._options.table_kinds import Names

_DATA = (
    "files, folders or globs, of LIBSVM, CSV or TSV (packed or not), Parquet, Delta Lake, HDF5, "
    ".h5ad, .npz, .npy or MatrixMarket; on a disk, or under s3://, gs://, abfs:// or hdfs://"
)
_WORKERS = Option(
    None,
    Whole(1, 10**6),
    "how many Workers to estimate the memory for (default: those of this run)",
    metavar="P",
)
_SHARDS = Option(
    None, Whole(1, MAX_SHARDS), "how many (default: one a Worker, and more for over 1 GB each)"
)
_TOP = Option(None, Whole(1), "only the N that move the score most, of each class or output")
_EXPLAIN = Option(
    None, Whole(1, MOST_TERMS), "also the K terms that move each row's score most", metavar="K"
)
_LOSS_DEFAULTS = {
    name: x for loss in ALL for name, x in loss.parameters.items() if name != loss.shape_parameter
}
_DECLARED = {
    **OPTIONS,
    **READ_OPTIONS,
    "explain": _EXPLAIN,
    "workers": _WORKERS,
    "shards": _SHARDS,
    "top": _TOP,
}

# argparse takes -1e-3 and -1=5 for options, so they pass through it behind a character that no
# argument can hold.
_NEGATIVE, _SHIELD = re.compile(r"-(\.?\d|inf\b)"), "\0"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        keeps_lines = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=keeps_lines, **keywords)

    def error(self, message: str) -> NoReturn:
        plain = message.replace(_SHIELD, "").replace("\\x00-", "-")  # also where it is quoted
        raise InputError(f"{plain} (see {self.prog} --help)")


def _add_declared(
    parser: argparse.ArgumentParser, options: Mapping[str, Option]
) -> dict[Group, Any]:
    """They stay text until `parse` reads them. Returns the groups that it has made."""
    groups = {
        group: parser.add_argument_group(group.title, group.description)
        for group in dict.fromkeys(x.group for x in options.values() if x.group)
    }
    for name, declared in options.items():
        kind, default, text = (
            declared.kind,
            _LOSS_DEFAULTS.get(name, declared.default),
            declared.help,
        )
        details: dict[str, Any]
        if isinstance(kind, Switch):
            details = {"action": "store_const", "const": not default}
        else:
            details = {"action": "append", "metavar": declared.metavar or kind.metavar}
            text += "" if default in (None, ()) else f" (default: {default})"
        home = groups[declared.group] if declared.group else parser
        home.add_argument(spelling.of(name), dest=name, help=text.replace("%", "%%"), **details)
    return groups


def _add_input_options(
    parser: argparse.ArgumentParser, holds_rows: bool = True, keys: Sequence[str] = ()
) -> None:
    """`keys` are the roles of the columns by which this command can group the rows."""
    unwanted = {*KEY_ROLES} - {*keys} | ({"memory_map"} if not holds_rows else set())
    groups = _add_declared(
        parser, {name: x for name, x in READ_OPTIONS.items() if name not in unwanted}
    )
    groups[READ_OPTIONS["dtype"].group].add_argument(  # type: ignore[index]
        "--labels",
        action="append",
        metavar="FILE",
        help="for .npy or MatrixMarket: one to a line, or as .npy",
    )


def _add_threads(parser: argparse.ArgumentParser) -> None:
    _add_declared(parser, {"threads": replace(OPTIONS["threads"], group=None)})


def _add_out(parser: argparse.ArgumentParser, metavar: str, what: str) -> None:
    parser.add_argument("--out", required=True, metavar=metavar, help=what)
    _add_overwrite(parser)


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="let an output replace a file that is not an earlier output of its kind",
    )


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    _add_declared(parser, {"workers": _WORKERS})
    add("--json", action="store_true", help="print one JSON object")
    _add_threads(parser)
    _add_input_options(parser, holds_rows=False, keys=SURVIVAL)


def _add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="files that train --log wrote, or is still writing")
    _add_out(parser, "FILE.html", "the page")


def _add_shard(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="INPUT", help=_DATA)
    _add_out(parser, "DIR", "the folder; earlier shards in it are replaced")
    _add_declared(parser, {"shards": _SHARDS})
    add(
        "--like",
        metavar="MODEL|DIR",
        help="encode the input as this model's data, or these shards, were",
    )
    _add_threads(parser)
    about = "keep this column, so that train can hold out the rows after any of its values"
    _add_declared(
        parser, {"validate_after": replace(OPTIONS["validate_after"], help=about, group=None)}
    )
    _add_input_options(parser, holds_rows=False, keys=KEY_ROLES)


def _add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    _add_out(parser, "MODEL", "the model's file")
    add("--log", metavar="FILE", help="write a JSON line for each round")
    groups = _add_declared(parser, OPTIONS)
    groups[SELECTION].add_argument(
        "--validation", action="append", metavar="DATA", help="by the loss on this data"
    )
    groups[SELECTION].add_argument(
        "--validation-labels", action="append", metavar="FILE", help="as --labels, for that data"
    )
    groups[SOLVER].add_argument(
        "--init", metavar="MODEL", help="start from this model; the data may have more columns"
    )
    groups[OBJECTIVE].add_argument(
        "--prior", metavar="MODEL", help="l2 pulls toward this model, and not toward 0"
    )
    add(
        "--like",
        metavar="MODEL",
        help="share this model's bins and base levels; and its terms, if none are named",
    )
    _add_input_options(parser, keys=["fold_by", "cluster", *SURVIVAL])


def _add_scoring(parser: argparse.ArgumentParser, keys: Sequence[str] = ()) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that train wrote")
    parser.add_argument("data", nargs="+", metavar="DATA", help=_DATA)
    _add_threads(parser)
    _add_input_options(parser, keys=keys)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_scoring(parser, keys=["strata"])
    parser.add_argument(
        "--times", metavar="T,…", help="for cox: also the chance of having had no event by each"
    )
    _add_declared(parser, {"explain": _EXPLAIN})
    _add_declared(
        parser, {"top": replace(_TOP, help="only the K best labels of each row", metavar="K")}
    )
    _add_out(parser, "FILE", "a CSV file; or Parquet, if its name ends in .parquet")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_scoring(parser, keys=["by", *SURVIVAL])
    add = parser.add_argument
    about = "also top-K accuracy; or with several labels a row, precision at K"
    _add_declared(parser, {"top": replace(_TOP, help=about, metavar="K")})
    add("--calibration", action="store_true", help="also predicted against observed, by tenths")
    add(
        "--against",
        metavar="MODEL",
        help="also this model, and the difference with its standard error",
    )
    add("--plot", metavar="FILE.html", help="draw lift, calibration and more on one page")
    _add_overwrite(parser)
    add("--json", action="store_true", help="print the metrics as one JSON object")


def _add_relativities(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="files that train wrote")
    _add_out(parser, "FILE.csv", "the table")


def _add_coefficients(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that train wrote")
    _add_declared(parser, {"top": _TOP})
    add = parser.add_argument
    add("--term", metavar="NAME", help="only this term: each level's effect, or a smooth's curve")
    add("--at", metavar="X,…", help="where to give that curve (default: across its range)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that train wrote")
    add("--to", required=True, choices=FORMATS, help="the format")
    _add_out(parser, "PATH", "a file; for spark, a folder")
    for name, (to, summary) in SWITCHES.items():
        add(spelling.of(name), action="store_true", help=f"for {to}: {summary}")
    for name, (value, what, _) in WAIVERS.items():
        summary = f"for liblinear and spark: do without {what}"
        add(spelling.of(name), choices=[value], action="append", help=summary)


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scope-mpi",
        description="Train large linear models with SCOPE over MPI.\n"
        "With no command, check the installation.\n\n"
        "Under mpiexec -n N, rank 0 is the Master and the rest are Workers.\n"
        "With no launcher, one process does both jobs.",
        epilog=examples.of(None),
    )
    parser.add_argument("--version", action="version", version=f"scope_mpi {VERSION}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary, add_options in (
        ("shard", "convert data to HDF5 shards, which any number of Workers can read", _add_shard),
        ("inspect", "describe data, and the memory that training on it will need", _add_inspect),
        ("train", "train a model, until it is proven to be near the optimum", _add_train),
        ("predict", "write a row of predictions for each row of the data", _add_predict),
        ("evaluate", "measure a model on labelled data", _add_evaluate),
        ("coefficients", "list a model's coefficients by name", _add_coefficients),
        (
            "relativities",
            "write every level's factor in each model, and their product",
            _add_relativities,
        ),
        ("export", "write a model for another tool", _add_export),
        ("report", "draw the logs of runs on one self-contained page", _add_report),
    ):
        own = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=examples.of(name),
        )
        own.add_argument(
            "--quiet", action="store_true", help="print only results, warnings and errors"
        )
        add_options(own)
    return parser


def _unshielded(value: Any) -> Any:
    if isinstance(value, list):
        return [_unshielded(each) for each in value]
    return value.removeprefix(_SHIELD) if isinstance(value, str) else value


def _value(name: str, declared: Option, given: Any) -> Any:
    """`given` is a switch's value, or the text of each time that the option was given."""
    if given is None or isinstance(declared.kind, Switch):
        return declared.default if given is None else given
    if isinstance(declared.kind, Names):
        value: Any = [word for text in given for word in declared.kind.from_text(name, text)]
    elif isinstance(declared.kind, ByColumn):
        value = declared.kind.from_text(name, ",".join(given))
    else:
        value = declared.kind.from_text(name, given[-1])
    return declared.checked(name, value)


def parse(argv: list[str]) -> argparse.Namespace:
    """Every declared option is there, checked, or at its default."""
    for word in argv:
        check_address(word)
    shielded = [_SHIELD + word if _NEGATIVE.match(word) else word for word in argv]
    given = {name: _unshielded(x) for name, x in vars(_build_parser().parse_args(shielded)).items()}
    values = {name: _value(name, x, given.get(name)) for name, x in _DECLARED.items()}
    return argparse.Namespace(**given | values)

"""What is decided over the whole input, never for one file or rank: base, width and types."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._data import label_sets
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import MAX_COLUMNS, Batch, Csr, as_csr, as_dense, as_dtype
from scope_mpi._data.schema import Names, listed
from scope_mpi._data.source import Encoding, Notes, Source

_ONE, _SETS = "one label", "a set of labels"


def _shape_of(labels: np.ndarray) -> str:
    count = labels.shape[1] if labels.ndim > 1 else 0
    if label_sets.are_sets(labels) and not (count := label_sets.declared(labels[0])):
        return _SETS
    return f"{count} labels" if count else _ONE


def places_of_outputs(
    where: str, own: Sequence[str], whose: str, wanted: Sequence[str]
) -> list[int] | None:
    """Which of the `own` columns of labels has each `wanted` one; None if they go in order."""
    if not (own and wanted) or list(own) == list(wanted):
        return None
    places = [k for k in map(Names(where, own).get, wanted) if k is not None]
    if not len(set(places)) == len(own) == len(wanted):
        raise InputError(
            f"{where} has the labels or targets {listed(list(own))}, "
            f"but {whose} has {listed(list(wanted))}"
        )
    return places


def _few_of(labels: np.ndarray) -> list[Any]:
    found: list[Any] = []
    while len(labels) and len(found) < 3:
        value, labels = labels[0].item(), labels[labels != labels[0]]
        found.append(int(value) if isinstance(value, float) and value.is_integer() else value)
    return found


@dataclass
class Tally(Message):
    """What some batches hold. The places are those of a first example, for messages."""

    rows: int = 0
    values: int = 0
    text_width: int = 0
    """One more than the largest raw LIBSVM index."""
    has_zero: bool = False
    has_float64: bool = False
    has_weights: bool = False
    has_offsets: bool = False
    label_kinds: dict[str, str] = field(default_factory=dict)
    """NumPy's kind of label, or "w" for whole floats, and a file that has it."""
    label_shapes: dict[str, str] = field(default_factory=dict)
    """What a row's labels are, in a message's words, and a file that has such."""
    label_bytes: int = 0
    label_values: dict[str, list[Any]] = field(default_factory=dict)
    """Up to three of each file's, but for shards, which are cut from their input anywhere."""
    id_bytes: int | None = None
    """The longest id's, if there are any."""
    id_types: dict[str, None] = field(default_factory=dict)
    key_bytes: dict[str, int] = field(default_factory=dict)
    """The longest key's, for each role."""
    notes: Notes = field(default_factory=Notes)

    def count(self, source: Source, batch: Batch) -> None:
        block, labels = batch.X, batch.labels
        self.rows += len(batch)
        self.values += block.size
        self.has_float64 |= block.dtype == np.float64
        self.has_weights |= batch.weights is not None
        self.has_offsets |= batch.offsets is not None
        if source.width is None and isinstance(block, Csr) and block.size:
            self.text_width = max(self.text_width, int(block.indices.max()) + 1)
            self.has_zero = self.has_zero or not block.indices.all()
        kind: str = "none" if labels is None else labels.dtype.kind
        if labels is not None and labels.ndim > 1:
            kind = labels.dtype.name
        if labels is not None and kind == "f" and np.abs(labels).max() < 2**53:
            kind = "w" if np.array_equal(labels, np.rint(labels)) else kind
        if labels is not None and kind == "U":
            self.label_bytes = max(self.label_bytes, *(len(x.encode()) for x in set(labels)))
        self.label_kinds.setdefault(kind, source.path)
        shape = _ONE if labels is None else _shape_of(labels)
        self.label_shapes.setdefault(shape, source.path or "y")
        is_own_file = source.work and source.rank is None and not source.shard
        if labels is not None and shape == _ONE and is_own_file:
            self._note_labels(source.path, _few_of(labels))
        if batch.ids is not None:
            self.id_bytes = max(self.id_bytes or 0, batch.ids.itemsize)
            self.id_types[source.shard.id_type or "" if source.shard else batch.id_type] = None
        self._note_keys({role: words.itemsize for role, words in batch.keys.items()})

    def _note_labels(self, path: str, values: list[Any]) -> None:
        self.label_values[path] = list({*self.label_values.get(path, ()), *values})[:3]

    def check_label_spellings(self) -> None:
        """Both are usual for two classes, and three classes in sorted rows can't give them."""
        paths = {frozenset(x): path for path, x in reversed(self.label_values.items())}
        signs, bits = frozenset({-1, 1}), frozenset({0, 1})
        if {own for own in paths if len(own) > 1} == {signs, bits}:
            raise InputError(
                f"{paths[bits]} has the labels 0 and 1, but {paths[signs]} has -1 and 1. "
                "If they mean the same, give --positive-above 0; if not, join the files"
            )

    def label_doubts(self) -> list[str]:
        """Files of two labels each, but not the same two, are likely to spell them in two ways."""
        pairs = {
            frozenset(x): path for path, x in reversed(self.label_values.items()) if len(x) > 1
        }
        if len(pairs) < 2 or any(len(pair) > 2 for pair in pairs):
            return []
        told = [f"{path} has the labels {listed(sorted(pair))}" for pair, path in pairs.items()]
        return [
            f"{told[-1]}, but {told[0]}. They are taken as they are, "
            "so spell them alike if they mean the same"
        ]

    def _note_keys(self, sizes: dict[str, int]) -> None:
        self.key_bytes |= {role: max(self.key_bytes.get(role, 0), n) for role, n in sizes.items()}

    def add(self, other: "Tally") -> None:
        self.rows += other.rows
        self.values += other.values
        for name in ("text_width", "has_zero", "has_float64", "has_weights", "has_offsets"):
            setattr(self, name, max(getattr(self, name), getattr(other, name)))
        self.label_bytes = max(self.label_bytes, other.label_bytes)
        self.label_kinds = other.label_kinds | self.label_kinds
        self.label_shapes = other.label_shapes | self.label_shapes
        for path, values in other.label_values.items():
            self._note_labels(path, values)
        if other.id_bytes is not None:
            self.id_bytes = max(self.id_bytes or 0, other.id_bytes)
        self.id_types |= other.id_types
        self._note_keys(other.key_bytes)
        self.notes.add(other.notes)


@dataclass(frozen=True)
class Like(Message):
    """The columns that new data must line up with: a model's, or those of other shards."""

    name: str
    encoding: Encoding
    width: int
    may_grow: bool = False
    """Whether the data is for further training, so that new columns are welcome."""
    is_prior: bool = False
    """Whether the model is then a prior, and not only a start."""
    is_pattern: bool = False
    """Whether it is no prior after all, and only lends its columns to a model of something else."""
    learnt: np.ndarray | None = None
    """The columns that the model's training rows had, if that can be told."""


@dataclass(frozen=True)
class Layout(Message):
    rows: int
    width: int
    values: int
    dense: bool
    dtype: str
    label_type: str | None
    encoding: Encoding
    base_is_guess: bool = False
    text_base: int = 0
    """What to take from raw LIBSVM indices."""
    has_offsets: bool = False
    mapped: bool = False
    """Whether rows stay in their files, and can't be changed."""
    id_name: str | None = None
    id_type: str = ""
    """See `Batch.id_type`. Ids of several types are text."""
    keys: Sequence[str] = ()
    """The roles for which the rows have keys."""
    unread_keys: dict[str, str] = field(default_factory=dict)
    """Columns that shards have kept for other roles."""
    outputs: int = 1
    """The labels or targets of a row; 0 for sets of labels that have yet to be counted."""
    output_names: Sequence[str] = ()
    """Of those columns, if they have any."""

    @property
    def has_own_offsets(self) -> bool:
        return self.encoding.has_own_offsets(self.has_offsets)

    def conform(self, source: Source, batch: Batch) -> Batch:
        """Bring a batch to this layout. Raw indices are shifted in place."""
        block = batch.X
        if source.width is None and isinstance(block, Csr) and self.text_base:
            block.indices -= self.text_base
        block = as_dtype(block, self.dtype)
        block = as_dense(block, self.width) if self.dense else as_csr(block)
        labels = None
        if batch.labels is not None and self.label_type:
            labels = batch.labels.astype(self.label_type, copy=False)
            given = source.path, source.output_names, "the input before it", self.output_names
            if places := places_of_outputs(*given):
                labels = labels.take(places, axis=1)
        return replace(batch, X=block, labels=labels)


def decide(sources: list[Source], tally: Tally, options: ReadOptions, like: Like | None) -> Layout:
    """`options` are settled, and `tally` covers all of `sources`."""
    if tally.rows == 0:
        name = sources[0].path or "the input"
        name = name if len(sources) == 1 else "the input"
        if tally.notes.skipped:
            raise InputError(
                f"every row of {name} was skipped, such as {tally.notes.first_skipped}"
            )
        raise InputError(f"{name} has no rows")
    widths = [source.width for source in sources if source.width is not None]
    bases = [s.encoding.index_base for s in sources if s.encoding.index_base is not None]
    guess, text_base = any(s.shard and s.shard.base_is_guess for s in sources), 0
    if options.hash_bits and not options.schema:
        widths.append(1 << options.hash_bits)
    elif len(widths) < len(sources):
        guess |= options.index_base is None and not tally.has_zero
        text_base = int(not tally.has_zero) if options.index_base is None else options.index_base
        bases.append(text_base)
        widths.append(max(tally.text_width - text_base, 0))
    if (width := max(widths)) > MAX_COLUMNS:
        raise InputError(
            f"the indices run from 0 to {width - 1}, which is past the limit of {MAX_COLUMNS:,} "
            "columns; --hash-bits N hashes such indices"
        )
    is_by_name = like and like.may_grow and like.encoding.schema and options.schema
    least_width = like.width if like and not is_by_name else 0
    if like and options.has_inherited_base:
        _check_base(sources, tally, options, like)
    check_widths(sources, None if is_by_name else like)
    like = None if like and like.may_grow else like
    if like and guess and like.encoding.index_base is None and width != like.width:
        raise InputError(
            f"{like.name} was not made from LIBSVM text, and {sources[0].path} could be zero-based "
            "or one-based. Read the text with --index-base 0 or --index-base 1"
        )
    encoding = (
        like.encoding
        if like
        else Encoding(
            bases[0] if bases else None,
            options.hash_bits,
            schema=options.schema,
            habits=options.habits if options.schema else None,
        )
    )
    named_encodings = options.encoding, *(source.encoding.text_encoding for source in sources)
    encoding = replace(
        encoding,
        positive_above=options.positive_above,
        has_exposure=any(source.encoding.has_exposure for source in sources),
        has_offset_too=any(source.encoding.has_offset_too for source in sources),
        text_encoding=next(filter(None, named_encodings), None),
        is_float64=tally.has_float64,
    )
    tally.notes.check_units()
    if options.purpose != "predict":
        tally.check_label_spellings()
    outputs = _outputs(tally)
    kept = sources[0].shard.keys if sources[0].shard else {}
    return Layout(
        rows=tally.rows,
        width=max(width, least_width),
        values=tally.values,
        dense=all(source.dense for source in sources),
        dtype="float64" if tally.has_float64 else "float32",
        label_type=_label_type(tally.label_kinds),
        encoding=encoding,
        base_is_guess=guess and not like,
        text_base=text_base,
        has_offsets=tally.has_offsets,
        id_name=None
        if tally.id_bytes is None
        else options.id or (options.schema and options.schema.id) or "id",
        id_type=next(iter(tally.id_types)) if len(tally.id_types) == 1 else "",
        keys=sorted(tally.key_bytes),
        outputs=outputs,
        output_names=next((s.output_names for s in sources if s.output_names), ()),
        unread_keys={role: name for role, name in kept.items() if role not in tally.key_bytes},
    )


def _check_base(sources: list[Source], tally: Tally, options: ReadOptions, like: Like) -> None:
    if options.index_base == 0 and not tally.has_zero and tally.text_width == like.width + 1:
        text = next(source.path for source in sources if source.width is None)
        raise InputError(
            f"{like.name} is zero-based, but {text} looks one-based: it has no index 0, and has "
            f"{like.width}, which is one too many. Say which it is, with --index-base 1 or 0"
        )


def check_widths(sources: list[Source], like: Like | None) -> None:
    """Matrices must agree, but LIBSVM has no width of its own, and nor has a model made from it.

    Sparse parts of one data set may leave their last columns out, and a start may have any width.
    """
    like = None if like and like.may_grow and not like.is_prior else like
    has_width = like is not None and like.encoding.index_base is None
    shapes = [(like.name, like.width)] if like else []
    shapes += [(s.path or "X", s.width or 0) for s in sources if s.dense]
    matrices = [s for s in sources if s.width and s.encoding.index_base is None]
    if has_width and len(matrices) == len(sources):
        widest = max(matrices, key=lambda source: source.width or 0)
        shapes.append((widest.path or "X", widest.width or 0))
    for name, width in shapes[1:]:
        if width != shapes[0][1]:
            raise InputError(f"{name} has {width} columns, but {shapes[0][0]} has {shapes[0][1]}")


def _outputs(tally: Tally) -> int:
    (shape, path), *others = tally.label_shapes.items()
    if "none" in tally.label_kinds:
        return 1
    for other, where in others:
        raise InputError(f"{path} has {shape} in a row, and {where} has {other}")
    return {_ONE: 1, _SETS: 0}[shape] if shape in (_ONE, _SETS) else int(shape.split()[0])


def _label_type(kinds: dict[str, str]) -> str | None:
    if "none" in kinds:
        return None
    if all(len(kind) > 1 for kind in kinds):  # of matrices
        return np.result_type(*kinds).name
    if "U" in kinds and len(kinds) > 1:
        numeric = next(path for kind, path in kinds.items() if kind != "U")
        raise InputError(
            f"{kinds['U'] or 'y'} has labels that are words, and {numeric or 'y'} has labels "
            "that are numbers"
        )
    if len(kinds) == 1 and ("U" in kinds or "b" in kinds):
        return "str" if "U" in kinds else "bool"
    return "float64" if "f" in kinds else "int64"


def is_best_dense(whole: Layout) -> bool:
    """The dense kernels are several times faster, so use them where they cost no memory."""
    if whole.encoding.schema and whole.encoding.schema.has_special_terms:
        return False
    size = 4 if whole.dtype == "float32" else 8
    return whole.dense or whole.rows * whole.width * size <= 1.1 * whole.values * (size + 4)

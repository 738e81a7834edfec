"""Problems with hundreds of classes or labels, from the nouns of WordNet and their hypernyms."""

import functools
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.folders import FOLDER, WORDNET, require

_EMBEDDED = 30_000
_ENCODER = "Xenova/all-MiniLM-L6-v2"  # sentence-transformers' model, as ONNX
_AT_A_TIME = 64


@functools.cache
def _nouns() -> tuple[list[str], list[list[int]]]:
    """Each noun's gloss, and its chain of first hypernyms, from itself up to the root."""
    require(WORDNET, "wordnet-base")
    texts, parents = {}, {}
    for line in (WORDNET / "data.noun").read_text("latin-1").splitlines():
        if "|" in line and not line.startswith(" "):
            head, gloss = line.split("|", 1)
            words = head.split()
            texts[sense := int(words[0])] = gloss.strip()
            above = [int(words[k + 1]) for k, word in enumerate(words) if word in ("@", "@i")]
            parents[sense] = above[0] if above else None
    chains = [[sense] for sense in texts]
    for chain in chains:
        while (parent := parents[chain[-1]]) is not None:
            chain.append(parent)
    return list(texts.values()), chains


def _sizes() -> Counter[int]:
    return Counter(sense for chain in _nouns()[1] for sense in chain)


def _order() -> np.ndarray:
    return np.random.default_rng(0).permutation(len(_nouns()[0]))


def _classes(fewest: int, rows: int | None = None) -> np.ndarray:
    """A noun's class is its lowest hypernym that has so many senses below it."""
    sizes = _sizes()
    own = [next(x for x in chain if sizes[x] >= fewest) for chain in _nouns()[1]]
    return np.unique(np.array(own)[_order()[:rows]], return_inverse=True)[1]


def _embed(texts: list[str]) -> np.ndarray:
    """The mean over each text's tokens, at length 1."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(_ENCODER, "tokenizer.json"))
    tokenizer.enable_padding()  # to the longest of each batch
    session = onnxruntime.InferenceSession(hf_hub_download(_ENCODER, "onnx/model.onnx"))
    order, parts = np.argsort([len(text) for text in texts]), []
    for start in range(0, len(texts), _AT_A_TIME):
        tokens = tokenizer.encode_batch([texts[k] for k in order[start : start + _AT_A_TIME]])
        ids, mask = np.array([x.ids for x in tokens]), np.array([x.attention_mask for x in tokens])
        given = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        parts.append((session.run(None, given)[0] * mask[:, :, None]).sum(axis=1))
    X = np.vstack(parts)[np.argsort(order)]
    return (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32)


def embedded(fewest: int, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled glosses as embeddings. Those take minutes, so they are kept."""
    kept = FOLDER / "embeddings.npy"
    if not kept.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(
            FOLDER / "embeddings-partial", _embed([_nouns()[0][k] for k in _order()[:_EMBEDDED]])
        )
        (FOLDER / "embeddings-partial.npy").replace(kept)
    return np.load(kept) * np.float32(scale), _classes(fewest, _EMBEDDED)


def _words() -> Any:
    from sklearn.feature_extraction.text import TfidfVectorizer

    X = TfidfVectorizer(min_df=2, sublinear_tf=True).fit_transform(_nouns()[0])
    return X[_order()].astype(np.float32).sorted_indices()


def worded(fewest: int) -> tuple[Any, np.ndarray]:
    """All glosses, shuffled, as TF-IDF."""
    return _words(), _classes(fewest)


def tagged(count: int = 100) -> tuple[Any, np.ndarray]:
    """The same rows. Their labels are the largest hypernyms below the root, several to a row."""
    chains = [_nouns()[1][k] for k in _order()]
    places = {sense: k for k, (sense, _) in enumerate(_sizes().most_common(count + 1)[1:])}
    pairs = [(i, places[x]) for i, chain in enumerate(chains) for x in chain if x in places]
    marks = sp.coo_matrix((np.ones(len(pairs), np.int8), np.transpose(pairs)), (len(chains), count))
    return _words(), marks.toarray()

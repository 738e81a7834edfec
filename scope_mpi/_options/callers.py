"""How each caller spells the options."""

from scope_mpi._options.settings import OPTIONS
from scope_mpi._options.spelling import Spelling


def parameters(estimator: str, has_classes: bool | None = None) -> dict[str, str]:
    """Each option's name in "sklearn" or "spark": in its classifier, its regressor, or either."""
    return {
        name: theirs
        for name, x in OPTIONS.items()
        if (theirs := getattr(x, estimator)) and (has_classes is None or x.suits(has_classes))
    }


COMMAND = Spelling({name: x.flag for name, x in OPTIONS.items() if x.flag}, is_command=True)
_BY_ROW = {
    "sklearn": {"fold_by": "groups"},
    "spark": {
        "fold_by": "groupCol",
        "cluster": "clusterCol",
        "exposure": "exposureCol",
        "event": "eventCol",
        "entry": "entryCol",
        "strata": "strataCol",
    },
}
ESTIMATORS = {name: Spelling(parameters(name) | others) for name, others in _BY_ROW.items()}
"""By a name, which the ranks that they start are told."""

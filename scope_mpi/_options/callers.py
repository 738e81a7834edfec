"""How each caller spells the options."""

from scope_mpi._options.settings import OPTIONS
from scope_mpi._options.spelling import Spelling

COMMAND = Spelling({name: x.flag for name, x in OPTIONS.items() if x.flag}, is_command=True)
ESTIMATORS = {
    "sklearn": Spelling({name: x.sklearn for name, x in OPTIONS.items() if x.sklearn}),
    "spark": Spelling({name: x.spark for name, x in OPTIONS.items() if x.spark}),
}
"""By a name, which the ranks that they start are told."""

"""Estimators for `pyspark.ml`, which train as one barrier job. They need the extra `spark`."""

from scope_mpi.spark._estimators import ScopeClassifier, ScopeRegressor
from scope_mpi.spark._models import ScopeClassifierModel, ScopeRegressorModel, load_model

__all__ = [
    "ScopeClassifier",
    "ScopeClassifierModel",
    "ScopeRegressor",
    "ScopeRegressorModel",
    "load_model",
]

# Spark stores a class by its module's name, so that must be the public one.
for _kind in (ScopeClassifier, ScopeClassifierModel, ScopeRegressor, ScopeRegressorModel):
    _kind.__module__ = __name__

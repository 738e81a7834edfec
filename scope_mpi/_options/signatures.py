"""Showing declared options as a function's own keywords."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def with_keywords(defaults: Mapping[str, Any]) -> Callable[[F], F]:
    """Put these in place of the function's `**`, for `help`, notebooks and scikit-learn."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in defaults.items()
            if name not in signature.parameters
        ]
        vars(function)["__signature__"] = signature.replace(parameters=own + added)
        return function

    return decorate


def check_keywords(function: str, given: Iterable[str], known: Mapping[str, Any]) -> None:
    """As Python would, had they been written out."""
    for name in given:
        if name not in known:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")

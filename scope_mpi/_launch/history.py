"""The objective after each round, gathered from a run's events."""

from collections import defaultdict
from typing import Any

from scope_mpi._model.fitted import Fitted


class History:
    def __init__(self) -> None:
        self._solves: dict[Any, dict[Any, dict[int, float]]] = defaultdict(dict)
        """By penalty, then by class, then by round."""

    def hear(self, event: str, fields: dict[str, Any]) -> None:
        if event == "round" and fields["fold"] is None:
            rounds = self._solves[fields["l1"], fields["l2"]].setdefault(fields["class"], {})
            rounds[fields["round"]] = fields["objective"]

    def of(self, model: Fitted) -> list[float]:
        """Classes that each stand against the rest are added up, as in the model's own objective.

        Checkpoints keep no history. After one, this has the rounds that every class has made since.
        Rounds that report nothing, as those that refine θ, share one last entry.
        """
        solves = list(self._solves[model.l1, model.l2].values())
        is_against_rest = bool(solves) and None not in self._solves[model.l1, model.l2]
        if not solves or (is_against_rest and len(solves) < len(model.coef)):
            return [model.objective]
        ends = [max(rounds) for rounds in solves]
        found = [
            sum(rounds[min(number, end)] for rounds, end in zip(solves, ends, strict=True))
            for number in range(max(map(min, solves)), max(ends) + 1)
        ]
        return found + [model.objective] * (model.rounds > max(ends))

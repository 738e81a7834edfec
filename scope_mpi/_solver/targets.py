"""What the rows' labels ask for: their classes or outputs, and the tasks that those make."""

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.layout import Layout
from scope_mpi._objective.loss import Loss
from scope_mpi._options import consistency, spelling
from scope_mpi._options.settings import Settings
from scope_mpi._solver import classes, outputs
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.shape import Prior


class Targets:
    def __init__(
        self, team: Team, examples: Handle, layout: Layout, settings: Settings, prior: Prior | None
    ) -> None:
        loss = settings.loss_function
        self.classes: np.ndarray | None = None
        self.class_factors: np.ndarray | None = None
        self.outputs: np.ndarray | None = None
        """Their names, where a row has several labels or targets."""
        self.warnings: list[str] = []
        consistency.check_survival(loss, layout.keys)
        if layout.outputs != 1 and (loss.has_risk_sets or settings.open_shape):
            cure = f", unless {spelling.of(name)} is given" if (name := settings.open_shape) else ""
            raise InputError(f"{spelling.given('loss', loss.name)} is for one label a row{cure}")
        if layout.outputs != 1:
            self.outputs = outputs.find(team, examples, layout, settings)
        elif loss.has_classes:
            self.classes, self.class_factors = classes.find(team, examples, settings.class_weight)
            if settings.loss is None:
                classes.check_meant(self.classes, layout.rows)
            self.warnings += classes.check_not_sets(self.classes, settings.loss is not None)
        elif layout.label_type == "str":
            raise InputError(
                f"{spelling.given('loss', loss.name)} needs labels that are numbers, "
                "and these are words"
            )
        if prior:
            classes.check_same(prior.outputs, self.outputs, "prior", "outputs")
        self.model_classes = prior.classes if prior else self.classes
        """The rows may lack some of a prior's."""
        self.present: np.ndarray | slice = slice(None)
        """The model's outputs that the rows have."""
        if prior and self.classes is not None and len(prior.coef) > 1:
            self.present = prior.has(self.classes)

    def hand_out(self, team: Team, examples: Handle, loss: Loss) -> int:
        """To the Workers. Returns the task that stands for all, where they must share one guess."""
        if self.outputs is None:
            team.post(examples, Examples.set_targets, self.classes, self.class_factors, loss)
            return 0
        out = np.empty(len(self.outputs) + 1)
        weight, *sums = team.sum(examples, Examples.set_outputs, self.outputs, loss, out=out)
        if not (loss.has_classes and weight > 0):
            return 0
        means = 2 * np.array(sums) / weight - 1
        self.warnings += outputs.constant_labels(self.outputs, means)
        return int(np.abs(means).argmin())

    def tasks(self, settings: Settings, fold: int | None) -> list[Task]:
        """One task; or one for each output, or for each class that stands against the rest."""
        loss, has_intercept = settings.loss_function, settings.fit_intercept
        if self.outputs is not None:
            return [Task(loss, has_intercept, k, fold=fold) for k in range(len(self.outputs))]
        if self.classes is None:
            return [Task(loss, has_intercept, fold=fold)]
        count = len(self.classes)
        is_binary = self.model_classes is not None and len(self.model_classes) == 2
        if not is_binary and loss.multiclass:
            return [Task(loss.multiclass, has_intercept, outputs=count, fold=fold)]
        positives = [1] if is_binary else range(count)
        return [Task(loss, has_intercept, positive=k, fold=fold) for k in positives]

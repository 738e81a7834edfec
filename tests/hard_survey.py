"""Solves the hard problems with default settings, and holds them against the reference.

python -m tests.hard_problems [COUNT] [--first SEED] [--optima FILE] [--references-only]
"""

import argparse
import json
import os
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from tests.descent import Descent
from tests.exact import Exact, ReferenceFailed
from tests.hard_problems import WIDE_FROM, problem
from tests.support import simulate

MOST_ROUNDS = 100
CERTIFIED_SHARE = 0.99
NEAR = 1e-4
DRIFT = 1e-11  # of the objective: a round before the last may go by cached margins
ZERO = 1e-10  # of the objective with no coefficients. With no penalty the optimum may be zero


def _highest_bound(rounds):
    """Where each class stands against the rest, their bounds add up."""
    bounds = {}
    for each in (each for each in rounds if each["gap"] is not None):
        bounds[each["class"]] = max(each["objective"] - each["gap"], bounds.get(each["class"], 0))
    return sum(bounds.values())


@dataclass
class Verdict:
    """A model against the reference. `objective` is the model's, evaluated independently."""

    loss: str
    has_penalty: bool
    status: str
    rounds: int
    gap: float | None
    objective: float
    reference: float
    rounding: float
    zero: float
    shapes: list[str]
    bound: float
    """The highest lower bound on the optimum that any round has claimed."""

    @classmethod
    def of(cls, model, exact, reference, rounds=()):
        against_the_rest = exact.loss != "softmax" and len(model.coef) > 1
        return cls(
            exact.loss + ", many classes" * against_the_rest,
            exact.has_penalty,
            model.status,
            model.rounds,
            model.gap,
            exact.of(model),
            reference,
            exact.rounding(model),
            0.0 if exact.has_penalty else ZERO * exact.baseline(),
            exact.shapes,
            _highest_bound(rounds),
        )

    @property
    def excess(self):
        return self.objective - self.reference

    @property
    def is_prompt(self):
        return self.status == "converged" and self.rounds <= MOST_ROUNDS

    @property
    def is_far(self):
        return not self.excess <= NEAR * self.reference + self.zero + self.rounding

    @property
    def gap_is_false(self):
        if self.gap is None:
            return self.has_penalty
        is_early_false = self.bound > self.reference * (1 + DRIFT) + self.rounding
        return is_early_false or not self.excess <= self.gap + self.rounding

    @property
    def beats_reference(self):
        return -self.excess > NEAR * self.objective + self.zero + self.rounding

    def faults(self):
        """With no penalty there may be no optimum, so a run need only be prompt and honest."""
        in_time = self.is_prompt if self.has_penalty else self.rounds <= MOST_ROUNDS
        found = {
            "slow" if self.status == "converged" else "unconverged": not in_time,
            "far": self.is_far and (self.has_penalty or self.status == "converged"),
            "false gap": self.gap_is_false,
            "poor reference": self.beats_reference,
        }
        return [name for name, holds in found.items() if holds]

    def __str__(self):
        size = max(self.reference, self.zero, 1e-300)
        gap = "none" if self.gap is None else f"{self.gap / size:.1e}"
        return (
            f"{self.status} after {self.rounds} rounds, "
            f"{self.excess / size:+.1e} from the reference {self.reference:.6g}, gap {gap}"
        )


class Optima:
    """References by seed, kept in a JSON file if one is named."""

    def __init__(self, path):
        self._path = path
        self._known = json.loads(path.read_text()) if path and path.exists() else {}

    def __contains__(self, seed):
        return str(seed) in self._known

    def get(self, seed, exact):
        """The reference, and why it is in doubt, or None."""
        if seed not in self:
            try:
                found = {"optimum": exact.optimum(), "failure": None}
            except ReferenceFailed as failure:
                found = {"optimum": failure.value, "failure": str(failure)}
            self._known[str(seed)] = found
            if self._path:
                temporary = self._path.with_name(f"{self._path.name}.{os.getpid()}.tmp")
                temporary.write_text(json.dumps(self._known, indent=1))
                temporary.replace(self._path)
        return self._known[str(seed)]["optimum"], self._known[str(seed)]["failure"]


def solve_wide(X, y, workers, keywords):
    """Its verdict. A miss is stopped at the target's rounds, since more may take many minutes."""
    model, log = simulate(X, y, workers, max_rounds=MOST_ROUNDS, **keywords)
    exact = Descent(X, y, **keywords)
    return Verdict.of(model, exact, exact.best_from(model.coef, model.intercept), log.rounds)


def summarise(verdicts, has_penalty):
    """Prints one group's figures. Returns whether its targets hold."""
    group = [v for v in verdicts if v.has_penalty == has_penalty]
    if not group:
        return True
    prompt, far = sum(v.is_prompt for v in group), sum(v.is_far for v in group)
    false_gaps = sum(v.gap_is_false for v in group)
    print(f"\n{'With a' if has_penalty else 'With no'} penalty: {len(group)} problems")
    share = f"within {MOST_ROUNDS} rounds: {prompt}, or {prompt / len(group):.1%}"
    if has_penalty:
        print(f"  certified {share} (target ≥ {CERTIFIED_SHARE:.0%})")
        print(f"  with a gap below the true one: {false_gaps} (target 0)")
    else:
        print(f"  converged {share}")
        false = sum(v.is_far and v.status == "converged" for v in group)
        print(f"  converged, but over {NEAR:.0e} above the reference: {false} (target 0)")
        print(f"  ended within {MOST_ROUNDS} rounds: {sum(v.rounds <= MOST_ROUNDS for v in group)}")
    print(f"  over {NEAR:.0e} above the reference: {far}" + " (target 0)" * has_penalty)
    print(f"  references over {NEAR:.0e} above the model: {sum(v.beats_reference for v in group)}")
    print(f"  {'':30}{'problems':>9}{'prompt':>8}{'median rounds':>15}{'most':>6}")
    for name in sorted({v.loss for v in group}) + sorted({x for v in group for x in v.shapes}):
        own = [v for v in group if name in (v.loss, *v.shapes)]
        rounds, in_time = [v.rounds for v in own], sum(v.is_prompt for v in own)
        print(f"  {name:30}{len(own):9}{in_time:8}{median(rounds):15g}{max(rounds):6}")
    return (
        prompt >= CERTIFIED_SHARE * len(group) and not far + false_gaps
        if has_penalty
        else not false
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(
        "python -m tests.hard_problems", description=__doc__.splitlines()[0]
    )
    parser.add_argument("count", nargs="?", type=int, default=500, help="of seeds (default: 500)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="(default: 0)")
    parser.add_argument("--optima", type=Path, metavar="FILE", help="remembers references, as JSON")
    parser.add_argument("--references-only", action="store_true", help="only fill that file")
    options = parser.parse_args(arguments)

    optima, verdicts, doubts, errors = Optima(options.optima), [], 0, 0
    for seed in range(options.first, options.first + options.count):
        if options.references_only and (seed in optima or seed >= WIDE_FROM):
            continue
        X, y, workers, keywords, description = problem(seed)
        if seed >= WIDE_FROM and not (keywords.get("l1") or keywords.get("l2")):
            continue  # with more columns than rows, it would have no one optimum
        if seed < WIDE_FROM:
            exact = Exact(X, y, **keywords)
            reference, failure = optima.get(seed, exact)
            if failure:
                doubts += 1
                print(f"seed {seed}: {failure} | {description}", flush=True)
        if options.references_only:
            continue
        try:
            if seed >= WIDE_FROM:
                verdict = solve_wide(X, y, workers, keywords)
            else:
                model, log = simulate(X, y, workers, **keywords)
                verdict = Verdict.of(model, exact, reference, log.rounds)
        except Exception as error:
            errors += 1
            print(f"seed {seed}: raised {error!r} | {description}", flush=True)
            continue
        verdicts.append(verdict)
        if faults := verdict.faults():
            print(f"seed {seed}: {', '.join(faults)}: {verdict} | {description}", flush=True)

    held = [summarise(verdicts, has_penalty) for has_penalty in (True, False)]
    print(f"\nRuns that raised: {errors}. References that failed: {doubts}")
    return 0 if all(held) and not errors and not doubts else 1

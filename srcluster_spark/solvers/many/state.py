"""What the driver knows between passes, and how the buckets' sums change it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from srcluster_spark.arrays import Matrix, Vector
from srcluster_spark.kernels.distances import squared_norms
from srcluster_spark.solvers.many.splits import Outlying, Splits, best_of_each
from srcluster_spark.solvers.many.sweep import Choices, Labels, Swept
from srcluster_spark.solvers.objectives import Objective


@dataclass
class State:
    centers: Matrix  # (k, d)
    labels: list[Labels | None]  # by bucket; None before its rows have any
    rows: Vector  # (k,) of the sample
    weights: Vector  # (k,)
    spreads: Vector  # (k,) Σ weight × distance ** power
    prices: Vector | None = None

    @classmethod
    def at(cls, centers: Matrix, labels: list[Labels | None]) -> "State":
        return cls(centers, labels, *np.zeros((3, len(centers))))

    def squared_radii(self, objective: Objective) -> Vector:
        """Of a typical row."""
        radii: Vector = (self.spreads / np.where(self.weights > 0, self.weights, 1)) ** (2 / objective.power)
        return radii


@dataclass
class Sums:
    """Of one pass over all buckets. They are added in the buckets' order, and so to the same bits."""

    forces: Matrix  # (k, d)
    totals: Matrix  # (4, k), as in Swept
    labels: list[Labels | None] = field(default_factory=list)
    splits: Splits | None = None
    witnesses: Matrix | None = None  # (k, d)
    choices: list[Choices] = field(default_factory=list)
    missed: float = 0

    @classmethod
    def of(cls, parts: Iterable[Swept], centers: Matrix) -> "Sums":
        sums, nearest = cls(np.zeros_like(centers), np.zeros((4, len(centers)))), np.full(len(centers), np.inf)
        outlying = None
        for part in parts:
            sums.labels.append(np.array(part.labels))
            sums.forces[part.touched] += part.steps * part.totals[2][:, None]
            sums.totals[:, part.touched] += part.totals
            sums.missed += part.missed
            if part.splits:
                sums.splits = best_of_each(sums.splits + part.splits if sums.splits else part.splits)
                outlying = outlying or Outlying.none(len(centers), part.steps)
                outlying.add(part.touched, part.steps, part.totals[2])
            if part.witnesses:
                (rows, squared), touched = part.witnesses, part.touched
                sums.witnesses = centers.copy() if sums.witnesses is None else sums.witnesses
                nearer = squared < nearest[touched]
                sums.witnesses[touched[nearer]], nearest[touched[nearer]] = rows[nearer], squared[nearer]
            sums.choices += filter(None, [part.choices])
        if sums.splits and outlying and len(sums.labels) > 1:
            sums.splits = best_of_each(sums.splits + outlying.splits(sums.forces, sums.totals))
        return sums

    def standing(self, before: State) -> State:
        return State(before.centers, self.labels, self.totals[0], self.totals[1], self.totals[3], before.prices)

    def stepped(self, before: State, objective: Objective) -> State:
        """To the means, or by Weiszfeld's step. It uses up `forces`."""
        state, pulls, moved = self.standing(before), self.totals[2], self.forces
        moved /= np.where(pulls > 0, pulls, 1)[:, None]
        lengths = squared_norms(moved)
        moved += before.centers
        state.centers = objective.admissible(moved)
        if state.centers is not moved:
            lengths -= squared_norms(state.centers - moved)
        state.spreads = np.maximum(state.spreads - pulls * lengths, 0)
        return state

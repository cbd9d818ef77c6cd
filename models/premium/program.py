"""Solve for the largest drift first, because its sign sets the regime, and then for the least ruin."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.premium import answer
from ruinopt.models.premium.conic import not_conic, pose_conic
from ruinopt.models.premium.demand import HIGHEST, LOWEST
from ruinopt.models.premium.market import MarketShare, PremiumCap
from ruinopt.models.premium.model import not_algebraic, pose
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.premium.problem import PremiumProblem
from ruinopt.models.premium.scan import Limits, scan, smooth_pieces
from ruinopt.models.results.result import Result
from ruinopt.models.static.program import Attempt, Conic, Start, StaticProgram, load
from ruinopt.models.watch import checkpoint

_NEGLIGIBLE = 1e-7  # a sub-market with less of the business than this cannot move the objective


class PremiumProgram(StaticProgram):
    """`model` has `premium`, `deductible`, `share`, `portfolio_size`, `drift`, `variance` and `ratio`.

    With sub-markets, the premium and the deductible of each are in `model.offers[name]`.
    """

    problem: PremiumProblem

    def __init__(self, problem: PremiumProblem) -> None:
        self.problem = problem
        self._demands = problem.demands()
        self._liability = problem.market.liability
        self.model = pose(self._demands, self._liability, problem.objective)
        self._blocks = list(self.model.offers.values())
        for place, constraint in enumerate(problem.constraints):
            rows = pyo.ConstraintList(doc=constraint.label)
            self.model.add_component(f"constraint_{place + 1}", rows)
            for row in constraint.rows(self):
                rows.add(row)
        shares = [each for each in problem.constraints if type(each) is MarketShare]
        caps = [each for each in problem.constraints if type(each) is PremiumCap]
        self._limits = Limits(
            max((each.at_least for each in shares), default=0.0),
            min((each.at_most for each in caps), default=math.inf),
        )
        self._seal(ours_only=len(shares) + len(caps) == len(problem.constraints))

    def algebraic(self) -> tuple[Any, str]:
        """The model for export, and what its objective means."""
        for demand in self._demands:
            if reason := not_algebraic(demand):
                raise InputError(f"This program cannot be written to a file, because {reason}.")
        near = scan(self._demands, self._liability, self._limits, ruin=False)[0]
        ruin = self.problem.objective == "ruin" and near.profitable
        if ruin:
            near = scan(self._demands, self._liability, self._limits, ruin=True)[0]
        start = self._start(near, [demand.deductibles for demand in self._demands], free=True)
        load(start.values)
        with self._pursuing(self.model.most_drift if self.problem.objective == "ruin" and not ruin else None):
            model = self.model.clone()
        for var, (low, high) in start.within:
            if low == high:
                model.find_component(var).fix(low)
        if ruin:
            return model, "The objective is drift over variance, R, to be maximised: ψ(x) = exp(−2xR)."
        return model, "The objective is the drift plus the liability, to be maximised."

    def _not_conic(self) -> str | None:
        return not_conic(self._demands)

    def _answer(self) -> Result:
        ruin = self.problem.objective == "ruin"
        checkpoint("Finding the largest drift")
        with self._pursuing(self.model.most_drift if ruin else None):
            found = self._stage(ruin=False)
        if isinstance(found, Result):
            return found
        most_drift = self._business()
        if all(offer.priced_out and offer.margin <= 0 for offer in most_drift.offers):
            return answer.unprofitable(self.problem)
        if all(offer.covers_nothing and offer.margin <= 0 for offer in most_drift.offers):
            return answer.no_cover()
        ruin = ruin and most_drift.profitable
        if ruin:
            if not (self._liability or self._extended or self._bounded()):
                return answer.no_least_ruin(most_drift)
            checkpoint("Finding the least ruin")
            found = self._stage(ruin=True)
            if isinstance(found, Result):
                return found
            if not self._liability and all(offer.priced_out for offer in self._business().offers):
                return answer.no_least_ruin(most_drift)
        unit = 1.0 if ruin else math.exp(self.model.shift.value)
        return answer.result(
            self.problem,
            self._business(),
            most_drift,
            limits=None if self._extended else self._limits,
            error=found.shortfall * unit,
            prices=[replace(each, price=each.price * unit) for each in found.prices],
        )

    def _bounded(self) -> bool:
        """Whether anything but the liability might keep the best premium finite."""
        return self._limits != Limits() or any(
            demand.random == "neither" or (demand.random, demand.rule) == ("frequency", "standard_deviation")
            for demand in self._demands
        )

    @contextmanager
    def _pursuing(self, other: Any) -> Iterator[None]:
        """Another of the model's objectives for a while, or its own for None."""
        goals = list(self.model.component_data_objects(pyo.Objective, active=True))
        if other is not None:
            for goal in goals:
                goal.deactivate()
            other.activate()
        try:
            yield
        finally:
            if other is not None:
                other.deactivate()
            for goal in goals:
                goal.activate()

    def _stage(self, *, ruin: bool) -> Attempt | Result:
        peaks = scan(self._demands, self._liability, self._limits, ruin=ruin)
        self._shift_to(peaks[0])
        conic = self._conic(peaks[0].offers[0], ruin)
        if self._extended:
            # The scan knows nothing of the user's rows, so see first where they lead.
            whole = [demand.deductibles for demand in self._demands]
            starts = [self._start(peak, whole, free=True) for peak in peaks]
            starts += self._other_branch(peaks[0], whole)
            best = self._best(starts, conic)
            if best is None or not best.feasible:
                return self._judge(best, starts, conic)
            if not ruin and self._business().size < 1e-4 * peaks[0].size:
                # Into the flat tail of the drift: come back to where it begins, and measure from there.
                with self._pursuing(self.model.most_buyers):
                    self._best(starts, conic)
                self._shift_to(self._business())
            elif not self._kinked():
                return self._judge(best, starts, conic)
            peaks = [self._business()]
        starts = [start for peak in peaks for start in self._starts(peak)]
        return self._judge(self._best(starts, conic), starts, conic)

    def _shift_to(self, near: Business) -> None:
        log_share = max(offer.log_size - math.log(offer.demand.customers) for offer in near.offers)
        self.model.shift.set_value(log_share if log_share < -200 else 0.0)

    def _kinked(self) -> bool:
        return any(len(d.claims.atoms()[0]) and not d.deductibles.fixed for d in self._demands)

    def _starts(self, near: Business) -> list[Start]:
        """One for each smooth piece around the deductibles; for many sub-markets, one at a time."""
        options = [smooth_pieces(offer.demand, offer.deductible) for offer in near.offers]
        if math.prod(map(len, options)) > 9:
            options = [
                [min(pieces, key=lambda ends: max(ends[0] - offer.deductible, offer.deductible - ends[1]))]
                for pieces, offer in zip(options, near.offers, strict=True)
            ]
        return [self._start(near, pieces, free=self._extended) for pieces in itertools.product(*options)]

    def _other_branch(self, near: Business, pieces: Any) -> list[Start]:
        """For rows that push the premium below what everyone would pay, or into a far thinner market."""
        offers = [
            Offer.at(offer.demand, LOWEST, offer.deductible, 0.5)
            if offer.demand.has_floor
            else Offer.at(offer.demand, 1.0, offer.deductible)
            for offer in near.offers
        ]
        return [self._start(Business(offers, self._liability), pieces, free=True)]

    def _start(self, near: Business, pieces: Any, *, free: bool) -> Start:
        start, limits = Start(), self._limits
        largest = max(offer.log_size for offer in near.offers)
        for block, offer, piece in zip(self._blocks, near.offers, pieces, strict=True):
            demand = offer.demand
            discounted = demand.random == "neither" or offer.discount > 0
            everyone = discounted or limits.least_share == 1 or limits.cap == 0
            # Nothing would hold the solver to a sub-market that is closed, or too small to matter.
            idle = (
                offer.priced_out or offer.covers_nothing or offer.log_size - largest < math.log(_NEGLIGIBLE)
            )
            idle = idle and not free and (len(near.offers) > 1 or offer.margin <= 0)
            position = LOWEST if everyone else offer.position
            power = demand.power
            variable, whole = position**power, (LOWEST**power, HIGHEST**power)
            start.values += [(block.position, variable), (block.discount, offer.discount)]
            start.within += [
                (block.position, (variable, variable) if everyone or idle else whole),
                (block.discount, (0.0, 1.0 if discounted and not idle else 0.0)),
            ]
            # The solver's unit is the step that changes the share by a factor of e, or less.
            thinning = abs(demand.with_slopes(position, offer.deductible)[1][2, 0]) * position / power
            start.scales.append((block.position, 1.0 if everyone else variable / max(thinning, 1.0)))
            start.cold.append((block.position, 1.0))
            if not demand.deductibles.fixed:
                start.values.append((block.deductible, offer.deductible))
                start.within.append((block.deductible, (offer.deductible,) * 2 if idle else piece))
                start.scales.append((block.deductible, max(offer.deductible, demand.claims.mean / 10)))
        return start

    def _conic(self, near: Offer, ruin: bool) -> Callable[[Start], Conic]:
        block = self._blocks[0]

        def twin(start: Start) -> Conic:
            discounted = start.within[0][1][1] == LOWEST
            problem, read = pose_conic(near, self._liability, self._limits, ruin=ruin, discounted=discounted)
            return problem, lambda: load(list(zip((block.position, block.discount), read(), strict=True)))

        return twin

    def _business(self) -> Business:
        offers = [
            Offer.at(
                demand,
                block.position.value ** (1 / demand.power),
                float(pyo.value(block.deductible)),
                block.discount.value,
            )
            for demand, block in zip(self._demands, self._blocks, strict=True)
        ]
        return Business(offers, self._liability)

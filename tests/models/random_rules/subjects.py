"""The programs that rules are added to, each with its quantities worked out again in plain NumPy.

A subject turns a decision (a spend, premiums, a policy or an indemnity) into `quantities`, of which "cost" is
the objective, signed so that less is better, and "solvent" says that ruin is not certain. `symbols` gives
the same quantities on a built program. `ranges` bounds them over all decisions.
"""

from math import inf

import numpy as np
import pyomo.core as pyo
from scipy import linalg, special, stats

import ruinopt


class Prevention:
    def __init__(self, scenario, overrides, *, premium, mean_claim, frequency):
        self.scenario, self.overrides = scenario, overrides
        self.premium, self.mean_claim, self.frequency = premium, mean_claim, frequency
        self.ranges = {
            "spend": (0, premium),
            "frequency": (0, frequency(0)),
            "ruin": (0, inf),
            "profit": (-mean_claim * frequency(0), premium),
        }

    def build(self):
        return ruinopt.load(self.scenario, self.overrides).build()

    def symbols(self, program):
        model = program.model
        return {
            "spend": model.spend,
            "frequency": model.frequency,
            "ruin": model.loss_ratio,
            "profit": model.drift,
        }

    def witness(self, generator):
        return generator.uniform(0.01, 0.7) * self.premium

    def decision(self, program, result):
        return result.values["spend"]

    def quantities(self, spend):
        income, claims = self.premium - spend, self.mean_claim * self.frequency(spend)
        for_profit = self.overrides.get("objective") == "expected_surplus"
        ratio = claims / income if income else inf  # ψ(0)
        return {
            "spend": spend,
            "frequency": self.frequency(spend),
            "ruin": ratio,
            "profit": income - claims,
            "cost": claims - income if for_profit else ratio,
            "solvent": ratio < 1,
        }


class Premium:
    """The shipped market: lognormal claims, the variance rule, interest 0.02 and a liability of 5,000.

    Either the frequency is gamma with mean 1/3 and the risk aversion is 3, or (`shape` None) the frequency
    is 1/3 and the risk aversion is exponential with mean 3. A decision is a premium and a deductible for
    each sub-market.
    """

    RESERVE = 20  # at which ψ is taken

    def __init__(self, scenario, overrides, *, customers, deductibles, shape, least_share=0):
        self.scenario, self.overrides, self.shape, self.least_share = scenario, overrides, shape, least_share
        self.customers, self.deductibles = np.array(customers), np.array(deductibles, dtype=float)
        self.ranges = {f"premium_{place}": (0, inf) for place in range(len(customers))}
        self.ranges |= {"share": (0, 1), "profit": (-inf, inf), "ruin": (0, inf)}
        if np.ptp(self.deductibles[0]):
            self.ranges["deductible"] = tuple(deductibles[0])

    def build(self):
        return ruinopt.load(self.scenario, self.overrides).build()

    def symbols(self, program):
        model, offers = program.model, list(program.model.offers.values())
        return {f"premium_{place}": offer.premium for place, offer in enumerate(offers)} | {
            "deductible": offers[0].deductible,
            "share": model.share,
            "profit": model.drift,
            "ruin": pyo.exp(-2 * self.RESERVE * model.ratio),
        }

    def witness(self, generator):
        while True:
            premiums = np.exp(generator.uniform(np.log(50), np.log(3500), len(self.customers)))
            decision = premiums, generator.uniform(*self.deductibles.T)
            found = self.quantities(decision)
            if found["solvent"] and found["share"] > self.least_share:
                return decision

    def decision(self, program, result):
        prefixes = [f"{name}." for name in program.model.offers] if len(self.customers) > 1 else [""]
        return [
            np.array([result.values[each + key] for each in prefixes]) for key in ("premium", "deductible")
        ]

    def quantities(self, decision):
        premiums, deductibles = decision
        with np.errstate(divide="ignore"):  # E[Y^k; Y > d] of a lognormal law
            tails = [
                np.exp(1.6 * k + (1.99 * k) ** 2 / 2)
                * stats.norm.sf((np.log(deductibles) - 1.6) / 1.99 - 1.99 * k)
                for k in range(3)
            ]
        m1 = tails[1] - deductibles * tails[0]
        m2 = tails[2] - 2 * deductibles * tails[1] + deductibles**2 * tails[0]
        if self.shape:
            threshold = 3 * self.shape * premiums / (m1 + 0.03 * m2)
            buyers = self.customers * special.gammaincc(self.shape, threshold)
            claims = self.customers * special.gammaincc(self.shape + 1, threshold) / 3
        else:
            buyers = self.customers * np.exp(-np.maximum(premiums - m1 / 3, 0) / (0.01 * m2))
            claims = buyers / 3
        drift = buyers @ np.where(buyers > 0, premiums, 0) - claims @ m1 - 5000
        ratio = drift / (claims @ m2)
        return {f"premium_{place}": premium for place, premium in enumerate(premiums)} | {
            "deductible": deductibles[0],
            "share": buyers.sum() / self.customers.sum(),
            "profit": drift,
            "ruin": np.exp(min(-2 * self.RESERVE * ratio, 700)),
            "cost": -drift if self.overrides.get("objective") == "drift" else -ratio,
            "solvent": drift > 0,
        }


class Ruin:
    """One lever on 16 cells. A decision is its level in each cell, and "step" is the change into a cell."""

    lever = ""

    def __init__(self, scenario, overrides):
        self.scenario, self.overrides = scenario, overrides

    def build(self):
        program = ruinopt.load(self.scenario, self.overrides).build(cells=16)
        self.surplus = np.array(program.surplus)
        return program

    def symbols(self, program):
        model = program.model
        parts = {"level": model.component(self.lever), "premium": model.ceded_premium}
        parts |= {"profit": model.profit, "ruin": model.ruin, "surplus": model.surplus}
        found = {name: [part[cell] for cell in model.cells] for name, part in parts.items()}
        levels = found["level"]
        return found | {"step": [0, *(levels[cell] - levels[cell - 1] for cell in range(1, len(levels)))]}

    def witness(self, generator):
        return np.linspace(*generator.uniform(*self.profitable, 2), len(self.surplus))

    def decision(self, program, result):
        self.edges = np.array(result.policy_edges)
        tops = [var.ub for var in program.model.component(self.lever).values()]
        return np.where(np.isinf(result.policy[self.lever]), tops, result.policy[self.lever])

    def quantities(self, levels):
        ceded = self.ceded_claims(levels)
        profit = self.loading * self.claims - self.reinsurer_loading * ceded
        return {
            "level": levels,
            "step": np.diff(levels, prepend=levels[0]),
            "surplus": self.surplus,
            "premium": (1 + self.reinsurer_loading) * ceded,
            "profit": profit,
            "solvent": profit[-1] > 0,
        }


class QuotaShare(Ruin):
    """Exponential claims at the rate 1, for which ψ under any policy follows from matrix exponentials."""

    lever = "quota_share"

    def __init__(self, *, mean, loading, reinsurer_loading):
        keys = {"claims.mean": mean, "portfolio.loading": loading, "quota_share.loading": reinsurer_loading}
        super().__init__(
            "quota-share", keys | {"objective_surplus": 2 * mean, "surplus": [0, 2 * mean, 10 * mean]}
        )
        self.claims, self.loading, self.reinsurer_loading = mean, loading, reinsurer_loading
        self.profitable = (1.15 - loading / reinsurer_loading, 1)
        self.ranges = {
            "level": (0, 1),
            "step": (-1, 1),
            "surplus": (0, inf),
            "premium": (0, (1 + reinsurer_loading) * mean),
            "profit": ((loading - reinsurer_loading) * mean, loading * mean),
            "ruin": (0, 1),
        }

    def ceded_claims(self, shares):
        return (1 - shares) * self.claims

    def quantities(self, shares):
        found = super().quantities(shares)
        kept = np.maximum(shares, 1e-9) * self.claims
        ruin = self._ruin(kept, found["profit"] + kept, [*self.surplus, 2 * self.claims])
        return found | {"ruin": ruin[:-1], "cost": ruin[-1]}

    def _ruin(self, kept, income, points):
        """In cell k, survival obeys φ′ = (φ − z_k)/income_k, where z_j′ = (φ − z_j)/kept_j for every j.

        In the last cell income·φ − kept·z is constant, which gives φ(∞).
        """
        if not (income.min() > 0 and income[-1] > kept[-1]):
            return np.ones(len(points))
        system = np.diag(np.r_[0, -1 / kept])
        system[1:, 0] = 1 / kept
        states, systems = [np.eye(len(system))[0]], []
        for cell, width in enumerate(np.diff(self.edges)):
            system = system.copy()
            system[0] = 0
            system[0, [0, cell + 1]] = 1 / income[cell], -1 / income[cell]
            systems.append(system)
            states.append(linalg.expm(system * width) @ states[-1])
        limit = (income[-1] * states[-1][0] - kept[-1] * states[-1][-1]) / (income[-1] - kept[-1])
        cells = np.searchsorted(self.edges, points) - 1
        survival = [
            linalg.expm(systems[cell] * (point - self.edges[cell]))[0] @ states[cell]
            for cell, point in zip(cells, points, strict=True)
        ]
        return 1 - np.array(survival) / limit


class ExcessOfLoss(Ruin):
    """The shipped book, at loadings of 0.1 and 0.3. It has no ψ here, so its rules leave ψ out."""

    lever, loading, reinsurer_loading = "excess_of_loss", 0.1, 0.3

    def __init__(self, overrides, *, claims, ceded_claims, profitable, surplus=True):
        super().__init__("excess-of-loss", overrides)
        self.claims, self.ceded_claims, self.profitable = claims, ceded_claims, profitable
        self.ranges = {
            "level": (0, inf),
            "step": (-inf, inf),
            "premium": (0, 1.3 * claims),
            "profit": (-0.2 * claims, 0.1 * claims),
        } | ({"surplus": (0, inf)} if surplus else {})


class RiskBearing:
    """Exponential claims of mean 10 at a loading of 0.5, with E R ≤ 6. A decision is the indemnity."""

    def __init__(self, objective, **keys):
        self.scenario = f"risk-bearing by {objective}"
        self.problem = ruinopt.RiskBearingProblem(
            objective=objective,
            claims=ruinopt.Exponential(mean=10),
            portfolio={"loading": 0.5},
            constraints=[{"kind": "mean_retained", "at_most": 6}],
            **keys,
        )
        self.ranges = dict.fromkeys(["level", "retained", "loss"], (0, inf))
        self.ranges |= {"premium": (0, 15.001), "profit": (0, 5.001)}

    def build(self):
        program = self.problem.build(cells=40)
        self.loss, self.probability = program.loss, program.probability
        return program

    def symbols(self, program):
        return {
            "level": program.indemnity,
            "retained": program.retained,
            "loss": program.loss,
            "premium": program.premium,
            "profit": 0.5 * program.mean_indemnity,
        }

    def witness(self, generator):
        share, deductible, cover = generator.uniform([0.7, 0, 20], [1, 3, 80])
        return share * np.clip(self.loss - deductible, 0, cover)

    def decision(self, program, result):
        return program.indemnity.value

    def quantities(self, indemnity):
        mean, square = self.probability @ indemnity, self.probability @ indemnity**2
        costs = {"variance": square, "variation": square / mean, "utility": 0.02 * square - 0.5 * mean}
        return {
            "level": indemnity,
            "retained": self.loss - indemnity,
            "loss": self.loss,
            "premium": 1.5 * mean,
            "profit": 0.5 * mean,
            "cost": costs[self.problem.objective],
            "solvent": True,
        }


def _own_response(spend):
    return 0.2 + 0.3 / (1 + (spend / 2) ** 2)  # concave at first, so the loss ratio has two local minima


def _exponential_response(spend):
    return 0.25 + 0.25 * np.exp(-spend)


_SHIPPED = {"premium": 10, "mean_claim": 10, "frequency": _exponential_response}
_MARKET = {"customers": [10000], "deductibles": [(1000, 1000)]}
_AVERSE = {"market.frequency": 1 / 3, "market.risk_aversion": {"rate": 1 / 3}}

SUBJECTS = {
    "prevention": [
        Prevention("prevention", {}, **_SHIPPED),
        Prevention("prevention", {"objective": "expected_surplus", "horizon": 1}, **_SHIPPED),
        Prevention(
            "prevention-threshold",
            {"objective": "ruin", "barrier": None},
            premium=12,
            mean_claim=8,
            frequency=lambda spend: 0.2 + 0.8 / (1 + 0.5 * max(spend - 1.5, 0)) ** 2,
        ),
        Prevention(
            "prevention",
            {"prevention": {"response": _own_response}},
            **_SHIPPED | {"frequency": _own_response},
        ),
    ],
    "premium": [
        Premium("premium", {}, **_MARKET, shape=1),
        Premium(
            "premium-deductible", {}, customers=[10000], deductibles=[(0, 5000)], shape=2, least_share=0.05
        ),
        Premium(
            "premium-submarkets", {}, customers=[6000, 4000], deductibles=[(0, 0), (5000, 5000)], shape=1
        ),
        Premium("premium", _AVERSE, **_MARKET, shape=None),
        Premium("premium", {"objective": "drift"}, **_MARKET, shape=1),
    ],
    "risk-bearing": [
        RiskBearing("variance"),
        RiskBearing("variation"),
        RiskBearing("utility", variance_weight=0.02),
    ],
    "ruin": [
        QuotaShare(mean=1, loading=0.5, reinsurer_loading=0.7),
        ExcessOfLoss(
            {"claims": {"law": "exponential", "mean": 3}, "objective_surplus": 30, "surplus": [0, 30, 100]},
            claims=600,
            ceded_claims=lambda retention: 600 * np.exp(-retention / 3),
            profitable=(4.5, 15),
        ),
        QuotaShare(mean=1000, loading=0.2, reinsurer_loading=0.3),
        ExcessOfLoss(  # Pareto claims, whose cells reach a surplus of 1e9
            {"objective_surplus": 100, "excess_of_loss.retention": [2, 100]},
            claims=640,
            ceded_claims=lambda retention: 400 * (1.2 / retention) ** 0.6,
            profitable=(5, 60),
            surplus=False,
        ),
    ],
}

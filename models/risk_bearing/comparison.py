"""The closed form that applies to a risk-bearing program, if one does."""

import math

from ruinopt.models.closed_forms import golubin
from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.formulation import Formulation

_THEOREMS: dict[tuple[str, ...], str] = {
    ("variation", "mean_retained"): "Theorem 1",
    ("variation", "max_retained"): "Theorem 2",
    ("utility", "mean_retained"): "Theorem 3(1)",
    ("utility", "max_retained"): "Theorem 3(2)",
    ("variance", "mean_retained"): "Theorem 4(1)",
    ("variance", "max_retained"): "Theorem 4(2)",
}


def closed_form(form: Formulation) -> golubin.Layers | None:
    if form.extended:
        return None
    problem = form.keys
    # Every closed form is free of sabotage already.
    caps = [each for each in form.shipped.values() if isinstance(each, kinds.Cap)]
    if not any(isinstance(each, kinds.RetainedCvar | kinds.RetainedVariance) for each in caps):
        limits = {each.kind: kinds.tightest(caps, type(each)) for each in caps}
        k = golubin.best_limit(
            problem.claims,
            problem.objective,
            loading=problem.loading,
            variance_weight=problem.variance_weight,
            **limits,
        )
        theorem = _THEOREMS.get((problem.objective, *limits), "stop-loss with a deductible")
        return golubin.stop_loss_with_deductible(
            k, limits.get("max_retained", math.inf), f"Golubin and Gridin, {theorem}"
        )
    if problem.objective != "variance" or len(caps) > 1:
        return None
    if isinstance(caps[0], kinds.RetainedCvar):
        return golubin.best_layer(problem.claims, caps[0].level, caps[0].at_most)
    return golubin.best_share(problem.claims, caps[0].at_most)

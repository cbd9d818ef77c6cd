"""Levels that are held, with ruin checked at the end of each period."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from ruinopt import InputError, RuinProblem
from ruinopt.models.contracts.period import Periods

EXPONENTIAL = {"law": "exponential", "mean": 1}
LOMAX = {"law": "lomax", "shape": 1.5, "scale": 0.5}
YEAR = {"period": 1, "horizon": 1}
REINSTATED = {"reinstatements": 1, "reinstatement_rate": 1}


def solve(claims=EXPONENTIAL, portfolio=None, **keys):
    portfolio = {"loading": 0.1} | (portfolio or {})
    result = RuinProblem(claims=claims, portfolio=portfolio, **{"period": 1} | keys).solve()
    assert result.answered, result.message
    return result


def agrees(result, expected, within=2e-5, good_to=1e-9):
    gap = np.abs(np.array(result.curve["ruin"]) - expected).max()
    assert gap <= min(within, 3 * result.error) + good_to


def exponential_total_exceeds(amount, frequency, cv=0.0):
    """A mixture of gamma tails over the number of claims."""
    counts = np.arange(1, 20 * frequency + 200)
    law = stats.nbinom(cv**-2, 1 / (1 + cv**2 * frequency)) if cv else stats.poisson(frequency)
    return float(law.pmf(counts) @ special.gammaincc(counts, amount))


def test_one_danish_year(danish):
    """From a separate FFT, which the package `aggregate` 0.30.1 confirms to 1e-5 and 0.01."""
    result = solve(**danish, **YEAR, surplus=[0, 200, 400], target_ruin=0.005)
    agrees(result, [0.2438291, 0.0416174, 0.0048598], good_to=1e-7)
    assert result.values["value_at_risk"] == pytest.approx(1131.038, abs=0.005)
    assert result.values["capital"] == pytest.approx(397.49, abs=0.01)


@pytest.mark.parametrize(("frequency", "cv"), [(0.01, 0), (1, 0), (30, 0.3), (5, 2), (20_000, 0)])
def test_one_period_of_exponential_claims(frequency, cv):
    surplus = np.array([0, 1, 3]) * max(frequency**0.5, 1)
    portfolio = {"frequency": frequency, "frequency_cv": cv, "loading": 0.001, "interest": 0.04}
    result = solve(portfolio=portfolio, **YEAR, surplus=surplus)
    funds = math.exp(0.04) * surplus + 1.001 * frequency
    agrees(result, [exponential_total_exceeds(each, frequency, cv) for each in funds])


def test_value_at_risk_and_its_tail_beside_the_gross_ones():
    share = {"retained": 0.6, "loading": 0.2}
    values = solve(
        portfolio={"frequency": 2}, period=2, horizon=4, quota_share=share, target_ruin=0.01
    ).values
    value = optimize.brentq(lambda amount: exponential_total_exceeds(amount, 4) - 0.01, 0, 50)
    counts = np.arange(1, 80)
    tail = stats.poisson(4).pmf(counts) @ (counts * special.gammaincc(counts + 1, value)) / 0.01
    found = [values[f"{kind}value_at_risk{of}"] for of in ("_gross", "") for kind in ("", "tail_")]
    assert found == pytest.approx([value, tail, 0.6 * value, 0.6 * tail], rel=1e-5)
    assert values["profit"] == pytest.approx(0.2 - 0.2 * 0.4 * 2)


def test_for_ever_beside_the_closed_form():
    result = solve(portfolio={"frequency": 3, "loading": 0.2, "frequency_cv": 1}, surplus=[0, 5, 50])
    root = optimize.brentq(lambda r: 4 * math.exp(3.6 * r) - 1 - 3 / (1 - 4 * r), 1e-3, 0.2)
    exact = (1 - 4 * root) * np.exp(-root * np.array([0, 5, 50]))
    agrees(result, exact)
    assert result.closed_form.difference == pytest.approx(
        np.abs(result.curve["ruin"] - exact).max(), abs=1e-10
    )
    assert not result.warnings


def test_the_rough_adjustment_coefficient_is_on_the_safe_side():
    """For exponential claims with mean 1 it is loading/(1 + loading), as in continuous time."""
    book = RuinProblem(claims=EXPONENTIAL, portfolio={"frequency": 10, "loading": 0.1}, period=1).book
    assert 0.8 / 11 < Periods(book, 1).at({}).period.adjustment_coefficient() <= 1 / 11


def test_a_surplus_of_exactly_zero_is_not_ruin():
    """Every claim is 1 and the premium is 2, so the surplus stays on the whole numbers."""
    result = solve([1.0, 1.0], {"loading": 1.0}, horizon=2, surplus=[0, 0.5, 1])
    count = stats.poisson(1)
    exact = [
        count.sf(u + 2) + sum(count.pmf(k) * count.sf(u + 4 - k) for k in range(u + 3)) for u in (0, 0, 1)
    ]
    agrees(result, exact, within=1e-9)


def by_panjers_recursion(losses, frequency, income, periods, size):
    """ψ at whole surpluses, for whole losses and a whole income."""
    claim, total = np.bincount(losses, minlength=size) / len(losses), np.zeros(size)
    total[0], ruin = math.exp(-frequency), np.zeros(size)
    for k in range(1, size):
        total[k] = frequency / k * (np.arange(1, k + 1) * claim[1 : k + 1]) @ total[k - 1 :: -1]
    for _ in range(periods):
        ruin = np.r_[(1 - total.cumsum() + np.convolve(total, ruin)[:size])[income:], np.zeros(income)]
    return ruin


@pytest.mark.parametrize(("periods", "off_lattice"), [(1, 0), (3, 0), (1, 1e-9), (2, 1e-9)])
def test_few_claims_from_a_small_sample_beside_panjers_recursion(periods, off_lattice):
    """Losses in hundredths make the recursion exact. A trace more on each hides that from the solver."""
    rng = np.random.default_rng(periods)
    cents = rng.integers(1, 400, 25)
    portfolio = {"frequency": 2, "premium": 4.5, "loading": None}
    surplus = np.array([0, 1.7, 6]) + 0.004 * bool(off_lattice)
    result = solve(cents / 100 + off_lattice * rng.random(25), portfolio, horizon=periods, surplus=surplus)
    agrees(result, by_panjers_recursion(cents, 2, 450, periods, 4000)[[0, 170, 600]])
    assert result.error < 2e-5


@pytest.mark.parametrize(("frequency", "income", "horizon"), [(50, 105, 1), (50, 105, 3), (2, 6, None)])
def test_whole_claims_often_leave_exactly_zero(frequency, income, horizon):
    portfolio = {"frequency": frequency, "premium": income, "loading": None}
    result = solve([1.0, 2.0, 3.0], portfolio, horizon=horizon, surplus=[0, 1, 5])
    exact = by_panjers_recursion([1, 2, 3], frequency, income, horizon or 200, 500)
    agrees(result, exact[[0, 1, 5]], within=1e-8)


def test_ruin_grows_with_the_horizon_towards_that_for_ever_and_stays_below_continuous_checks():
    keys = {"portfolio": {"loading": 0.5}, "surplus": [0, 2, 6], "solve": {"tolerance": 1e-4}}
    curves = np.array([solve(horizon=each, **keys).curve["ruin"] for each in (0, 1, 2, 10, 300, None)])
    assert not curves[0].any()
    assert (np.diff(curves[:-1], axis=0) > 0).all()
    assert curves[-2] == pytest.approx(curves[-1], abs=1e-4)
    assert (curves[-1] < np.exp(-np.array([0, 2, 6]) / 3) / 1.5).all()


def test_no_profit_is_certain_ruin_only_for_ever():
    assert solve(portfolio={"loading": -0.1}).status == "certain_ruin"
    result = solve(portfolio={"fixed_costs": 2.1}, **YEAR, surplus=[0.5, 3])
    assert result.status == "evaluated"
    agrees(result, [1, exponential_total_exceeds(2, 1)])


def test_a_heavy_tail_for_ever_is_refused_unless_it_is_ceded():
    with pytest.raises(InputError, match="heavy tail"):
        solve(LOMAX)
    ceded = solve(
        LOMAX,
        {"loading": 0.5},
        excess_of_loss={"retention": 2, "loading": 0.6},
        surplus=5,
        solve={"tolerance": 1e-3},
    )
    assert 0 < ceded.curve["ruin"][0] < 0.5
    assert math.isnan(ceded.curve["ruin_without"][0])


def test_a_heavy_tail_does_not_wrap_round():
    """Far out, the total exceeds t about as often as one of its claims exceeds t less the others' mean."""
    result = solve(LOMAX, {"frequency": 10}, **YEAR, surplus=1e4)
    assert result.curve["ruin"][0] == pytest.approx(10 * (1 + 2 * (1e4 + 1)) ** -1.5, rel=2e-3)


def test_a_danish_layer_with_an_aggregate_deductible_and_a_paid_reinstatement(danish):
    """From a separate FFT in two dimensions, confirmed by simulation; the premium also by `aggregate`."""
    layer = {"retention": 20, "limit": 30, "aggregate_deductible": 10, "loading": 0.3, **REINSTATED}
    result = solve(**danish, **YEAR, excess_of_loss=layer, surplus=[0, 200, 400])
    agrees(result, [0.244510, 0.037031, 0.004074], good_to=2e-6)
    assert result.values["deposit_premium"] == pytest.approx(22.1789, abs=1e-4)


def test_a_danish_tower_with_reinstatements_on_two_layers(danish):
    """From a simulation of four million years."""
    layers = [
        {"retention": 30, "limit": 70, "premium": 30, **REINSTATED},
        {"retention": 100, "limit": 200, "premium": 38, **REINSTATED},
    ]
    result = solve(**danish, **YEAR, layers=layers, surplus=[0, 100], target_ruin=0.005)
    agrees(result, [0.2959, 0.0505], good_to=4e-4)
    assert result.values["capital"] == pytest.approx(199.6, abs=0.6)
    assert result.values["profit"] == pytest.approx(39.9, abs=0.1)
    assert result.error < 2e-5 and not any("sampled" in each for each in result.warnings)


def every_count(sizes, rates, cv, layers, most=14):
    """A + first premiums for claims of a few sizes, and its chance, by how many of each come."""
    counts = np.indices([most] * len(sizes)).reshape(len(sizes), -1).T
    claims, rates = counts.sum(axis=1), np.array(rates)
    total = stats.nbinom(cv**-2, 1 / (1 + cv**2 * rates.sum())) if cv else stats.poisson(rates.sum())
    ways = special.gammaln(claims + 1) - special.gammaln(counts + 1).sum(axis=1)
    chances = total.pmf(claims) * np.exp(ways + counts @ np.log(rates / rates.sum()))
    net = counts @ sizes
    for layer in layers:
        limit, again = layer["limit"], layer.get("reinstatements", math.inf)
        loss = counts @ (np.clip(np.array(sizes) - layer["retention"], 0, limit) * layer.get("covers", 1))
        excess = np.maximum(loss - layer.get("aggregate_deductible", 0), 0)
        bought = layer.get("reinstatement_rate", 0) * np.minimum(excess / limit, again)
        net += layer.get("share", 1) * (
            layer["premium"] * (1 + bought) - np.minimum(excess, (again + 1) * limit)
        )
    return net, chances


def by_every_count(sizes, rates, cv, layers, funds):
    """P(A + first premiums > funds)."""
    net, chances = every_count(sizes, rates, cv, layers)
    return [chances[net > each].sum() for each in funds]


LOW = {"retention": 1, "limit": 1, "premium": 0.31, "aggregate_deductible": 0.27, **REINSTATED}
HIGH = {"retention": 2.5, "limit": 2, "premium": 0.23, "reinstatements": 0}


@pytest.mark.parametrize(
    ("layers", "cv", "sampled"),
    [
        ([LOW, HIGH | {"share": 0.8}], 0.3, False),
        ([LOW | {"share": 0.5}, HIGH | {"retention": 1, "limit": 1, "share": 0.4}], 0, False),
        ([LOW | {"share": 0.5}, HIGH | {"retention": 1.5, "share": 0.4}], 0, True),
    ],
    ids=["tower", "shared", "staggered"],
)
def test_aggregate_terms_on_several_layers_beside_a_sum_over_all_counts(layers, cv, sampled):
    sizes, surplus = [0.713, 1.771, 3.137, 5.209], np.array([0, 1.5, 4])
    portfolio = {"frequency": 1, "frequency_cv": cv, "premium": 5.01, "loading": None}
    result = solve(sizes, portfolio, **YEAR, layers=layers, surplus=surplus)
    agrees(result, by_every_count(sizes, [0.25] * 4, cv, layers, surplus + 5.01))
    assert any("sampled" in each for each in result.warnings) == sampled


def test_counting_claims_agrees_with_the_transform_in_two_dimensions(monkeypatch):
    lines = [
        {"claims": EXPONENTIAL, "frequency": 14, "loading": 0.2, "layers": [LOW | {"share": 0.8}]},
        {"claims": LOMAX, "frequency": 2, "loading": 0.2},
    ]
    lines[0]["quota_share"] = {"retained": 0.7, "loading": 0.15}
    keys = {"lines": lines, "portfolio": {"frequency_cv": 0.2}, "surplus": [0, 3], **YEAR}
    counted = RuinProblem(**keys).solve()
    monkeypatch.setattr("ruinopt.models.contracts.net_claims._QUICKER_TO_COUNT", 0)
    joint = RuinProblem(**keys).solve()
    assert list(joint.curve["ruin"]) != list(counted.curve["ruin"])
    agrees(counted, joint.curve["ruin"], good_to=joint.error)


def test_layers_on_two_lines_beside_a_sum_over_all_counts():
    sizes, surplus = [0.713, 1.771, 3.137, 5.209], np.array([0, 2])
    lines = [
        {"claims": own, "frequency": 1, "premium": 2.505, "layers": [layer]}
        for own, layer in ((sizes[:2], LOW), (sizes[2:], HIGH))
    ]
    result = RuinProblem(lines=lines, portfolio={"frequency_cv": 0.3}, surplus=surplus, **YEAR).solve()
    layers = [LOW | {"covers": [1, 1, 0, 0]}, HIGH]
    agrees(result, by_every_count(sizes, [0.5] * 4, 0.3, layers, surplus + 5.01))


DEDUCTIBLE = {"retention": 1, "limit": 2, "premium": 1, "aggregate_deductible": 1}
PAID = {"retention": 3, "limit": 2, "premium": 1, **REINSTATED}
STOP_LOSS = {"retention": 9, "limit": 3, "premium": 1}


def whole_claims(layers, horizon, stop_loss=None, frequency=2, cv=0.0, interest=0.0):
    """The result for claims of 1, 2 and 5 with a whole premium, and ψ by following every total."""
    sizes, surplus, premium = [1.0, 2.0, 5.0], [0, 1, 4], 3 * frequency + 1
    net, chances = every_count(sizes, [frequency / 3] * 3, cv, layers, most=22 + frequency)
    if stop_loss:
        claims = net - sum(layer["premium"] for layer in layers)
        net += stop_loss["premium"] - np.clip(claims - stop_loss["retention"], 0, stop_loss["limit"])
    totals, place = np.unique(net, return_inverse=True)
    chances = np.bincount(place, chances)

    def ruin(start, periods):
        ends = np.round(math.exp(interest) * start + premium - totals, 9)
        later = [ruin(end, periods - 1) if periods > 1 else 0 for end in ends[ends >= 0]]
        return chances[ends < 0].sum() + chances[ends >= 0] @ later

    portfolio = {"frequency": frequency, "frequency_cv": cv, "interest": interest}
    covers = {key: cover for key, cover in (("layers", layers), ("stop_loss", stop_loss)) if cover}
    keys = {"portfolio": portfolio | {"premium": premium}, "horizon": horizon, "surplus": surplus}
    result = RuinProblem(claims=sizes, period=1, **keys, **covers).solve()
    return result, np.array([ruin(each, horizon) for each in surplus])


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize(
    ("layers", "keys"),
    [
        ([DEDUCTIBLE], {}),
        ([PAID], {"cv": 0.3}),
        ([DEDUCTIBLE, PAID], {}),
        ([DEDUCTIBLE | {"share": 0.5}, PAID | {"retention": 2, "share": 0.25}], {}),
        ([], {"stop_loss": STOP_LOSS}),
        ([DEDUCTIBLE, PAID], {"stop_loss": STOP_LOSS}),
    ],
    ids=["deductible", "reinstated", "tower", "staggered", "stop loss", "tower and stop loss"],
)
def test_whole_claims_leave_exactly_zero_under_aggregate_terms(layers, keys, horizon):
    agrees(*whole_claims(layers, horizon, **keys), within=1e-9)


def test_so_many_whole_claims_that_their_sum_is_never_near_zero():
    agrees(*whole_claims([DEDUCTIBLE], 1, frequency=75), within=1e-9)


@pytest.mark.parametrize(
    ("layers", "interest"), [([], 0.03), ([PAID | {"reinstatement_rate": 1 / math.pi}], 0)]
)
def test_exactly_zero_is_not_ruin_where_other_surpluses_leave_the_whole_numbers(layers, interest):
    agrees(*whole_claims(layers, 3, interest=interest))


def test_the_error_covers_a_surplus_of_exactly_zero_that_a_lattice_smears(monkeypatch):
    monkeypatch.setattr("ruinopt.discretize.renewal.whole._MOST_JOINT", 0)
    monkeypatch.setattr("ruinopt.discretize.renewal.curve._MOST_HALVINGS", 3)
    result, exact = whole_claims([PAID], 1)
    assert np.abs(result.curve["ruin"] - exact).max() <= result.error < 0.1
    assert result.status == "inaccurate"


def test_a_loading_on_whole_claims_gives_the_exact_first_premium():
    layer = {"retention": 1, "limit": 1, "loading": 0.3, **REINSTATED}
    none, one = stats.poisson(1).pmf([0, 1])
    result = solve([2.0, 3.0], excess_of_loss=layer, **YEAR)
    assert result.values["deposit_premium"] == pytest.approx(
        1.3 * (2 - 2 * none - one) / (2 - none), abs=1e-11
    )


def test_more_free_reinstatements_at_the_same_premium_never_hurt():
    layer, keys = (
        {"retention": 1, "limit": 1, "premium": 0.8},
        {"surplus": [0, 2, 5], "solve": {"tolerance": 2e-4}},
    )
    curves = [
        solve(
            portfolio={"frequency": 3}, horizon=2, excess_of_loss=layer | {"reinstatements": count}, **keys
        ).curve["ruin"]
        for count in (0, 1, 2, None)
    ]
    changes = np.diff(curves, axis=0)
    assert (changes[:, 1:] < 0).all() and (changes < 2e-4).all()


def test_an_aggregate_deductible_on_a_layer_from_zero_is_a_stop_loss():
    keys = {"portfolio": {"frequency": 2}, **YEAR, "surplus": [0, 0.5, 3]}
    stop_loss = solve(stop_loss={"retention": 3, "loading": 0.3}, **keys)
    layer = solve(excess_of_loss={"retention": 0, "aggregate_deductible": 3, "loading": 0.3}, **keys)
    counts = np.arange(1, 60)
    ceded = stats.poisson(2).pmf(counts) @ (
        counts * special.gammaincc(counts + 1, 3) - 3 * special.gammaincc(counts, 3)
    )
    income = 2.2 - 1.3 * ceded
    for result in (stop_loss, layer):
        agrees(result, [exponential_total_exceeds(income, 2), exponential_total_exceeds(income + 0.5, 2), 0])
    assert stop_loss.values["safe_level"] == pytest.approx(3 - income, abs=1e-6)


def test_a_stop_loss_with_a_limit_and_a_quote():
    cover = {"retention": 3, "limit": 2, "premium": 0.1}
    result = solve(stop_loss=cover, period=2, horizon=2, surplus=[0, 1, 4])
    agrees(result, [exponential_total_exceeds(amount, 2) for amount in (2, 5, 8)])


def test_two_lines_add_up():
    lines = [{"claims": EXPONENTIAL, "frequency": each, "loading": 0.1} for each in (1, 2)]
    result = RuinProblem(lines=lines, portfolio={"frequency_cv": 0.5}, **YEAR, surplus=2).solve()
    agrees(result, [exponential_total_exceeds(5.3, 3, 0.5)])


BY_VARIANCE = {"price": {"principle": "variance", "loading": 0.1}}


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": 1e9}, "horizon"),
        ({"objective": "profit"}, "horizon"),
        ({"portfolio": {"frequency": 1e9}}, "period"),
        ({"portfolio": {"frequency_cv": 20}}, "portfolio.frequency_cv"),
        ({"stop_loss": {"retention": 3, **BY_VARIANCE}}, "stop_loss.price"),
        (
            {"excess_of_loss": {"retention": 1, "limit": 1, "reinstatements": 1, **BY_VARIANCE}},
            "excess_of_loss.price",
        ),
        (
            {"portfolio": {"frequency_cv": 0.1}, "quota_share": {"retained": 0.5, **BY_VARIANCE}},
            "quota_share.price",
        ),
        (
            {"excess_of_loss": {"retention": 1, "reinstatements": 1, "loading": 0.2}},
            "excess_of_loss.reinstatements",
        ),
    ],
)
def test_what_is_refused(keys, key):
    with pytest.raises(InputError) as caught:
        solve(**keys)
    assert caught.value.key == key

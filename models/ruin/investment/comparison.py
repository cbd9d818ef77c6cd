"""Which closed form, if any, a problem with a Brownian term reduces to."""

import math

from ruinopt.discretize.diffusion.rows import Diffusion
from ruinopt.models.closed_forms.diffusion import DufresneGerber, HippPlum
from ruinopt.models.closed_forms.erlang import erlang_parts
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.contracts.book import Book


def matching(book: Book, diffusion: Diffusion) -> ClosedForm | None:
    """The closed form, if any. It needs exponential claims, at most a held quota share, and no interest."""
    [line, *others] = book.lines
    parts = erlang_parts(line.law)
    exponential = parts is not None and len(parts) == 1 and parts[0].shape == 1
    if others or not exponential or book.interest or line.axes or set(line.levers) - {"quota_share"}:
        return None
    business = book.at({})
    mean, frequency, income = float(business.kernel.mean), float(business.rate), float(business.income)
    if not mean:
        return None
    if not book.axes:
        half = float(diffusion.diffusivity(diffusion.level({}), 0.0))
        constant = half and not (diffusion.proportional and diffusion.held)
        return (
            DufresneGerber(mean, frequency, income + diffusion.drift * diffusion.held, half)
            if constant
            else None
        )
    free = tuple(book.ranges[diffusion.control]) == (0, math.inf)
    if not (free and diffusion.drift and diffusion.volatility) or diffusion.noise:
        return None
    form = HippPlum(mean, frequency, diffusion.drift, diffusion.volatility)
    return form if math.isclose(form.income, income, rel_tol=1e-9) else None

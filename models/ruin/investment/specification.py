"""The cells of a problem with a Brownian term, and the march's policy on them."""

from importlib import import_module

from ruinopt.discretize.diffusion.march import DiffusionMenu
from ruinopt.discretize.diffusion.mesh import adapt
from ruinopt.discretize.menu import Menu
from ruinopt.models.contracts.book import Book
from ruinopt.models.ruin.investment.measure import DiffusionMeasure
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.specification import Specification, evaluated_at, specify_on
from ruinopt.models.watch import checkpoint


def specify(problem: RuinKeys, extensible: bool = False) -> Specification:
    """The specification with a Brownian term. An `extensible` program leaves room for linking rows."""
    measure, book = DiffusionMeasure(problem), problem.book
    if not book.axes:
        return evaluated_at(measure, {})
    if extensible or problem.constraints or problem.sense < 0 or problem.method != "march":
        import_module(f"{__package__}.equations")  # registers the grey box, at the price of importing Pyomo
    menu = DiffusionMenu(book, Menu(Book(book.lines), checkpoint), measure.diffusion(book))
    return specify_on(measure, menu, adapt, extensible)

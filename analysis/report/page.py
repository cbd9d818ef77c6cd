"""An answer as a self-contained HTML page."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

from ruinopt.models.results.page import Page
from ruinopt.models.results.text import printable
from ruinopt.models.version import __version__

if TYPE_CHECKING:
    from ruinopt.models.results.plot import Picture


def html_page(page: Page, pictures: Sequence[tuple[str, "Picture"]]) -> str:
    """One file that fetches nothing and runs nothing. Each picture comes with its description."""
    from jinja2 import Template
    from markupsafe import Markup

    image = Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">\n')
    images = "".join(
        image.format(printable(description), base64.b64encode(picture.render("svg")).decode())
        for description, picture in pictures
    )
    source = files("ruinopt.analysis.report").joinpath("page.html").read_text("utf-8")
    template = Template(source, autoescape=True)
    body = Markup(page.html(f'<div class="pictures">{images}</div>\n'))
    return template.render(title=printable(page.title), body=body, version=__version__) + "\n"

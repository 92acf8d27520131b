"""`--web`. The page itself is loaded only if that is given."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

import typer

from sfstream.support.errors import require

if TYPE_CHECKING:
    from sfstream.cli.page import Page

Web = Annotated[
    str | None, typer.Option("--web", metavar="[HOST:]PORT", help="Show the band, packets and nodes in a browser.")
]


@contextmanager
def page_at(address: str | None) -> Iterator["Page | None"]:
    """The port is taken at once, so that a run does not start without it."""
    if address is None:
        yield None
        return
    require(find_spec("aiohttp"), "--web needs aiohttp: pip install 'sfstream[web]'")
    from sfstream.cli.page import Page

    with closing(Page(address)) as page:
        yield page

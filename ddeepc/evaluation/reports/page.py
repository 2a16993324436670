"""What every report shares: templates, figures and tables."""

import base64
import io
import warnings
from contextlib import suppress
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from ddeepc import __version__, phrases
from ddeepc.files import StrPath, atomic_write

_MOST_POINTS = 1500  # a line with more is smaller as pixels


def render(template_name: str, path: StrPath, **context: object) -> None:
    """Write the page that a file in `templates/` makes of `context`, every value escaped."""
    page = _environment().get_template(template_name).render(version=__version__, **context)
    with atomic_write(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def embed(figure: Figure) -> str:
    """Return the figure as a data URI. Its text stays text, so the browser's fonts draw it."""
    return "data:image/svg+xml;base64," + base64.b64encode(drawn(figure, "svg")).decode("ascii")


def drawn(figure: Figure, kind: str) -> bytes:
    """Return the figure as a file of this `kind`: "svg", "png" or "pdf".

    Labels are drawn as typed: a column named ``cost_$a$`` is no formula. So let this be the first
    to draw the figure: make it with ``layout="constrained"``, not ``tight_layout()``.
    """
    texts = figure.findobj(Text)
    fonts = _fonts_for({letter for text in texts for letter in text.get_text()})
    for text in texts:
        text.set_text("".join(c for c in text.get_text() if c.isprintable() or c == "\n"))
        text.set(parse_math=False, fontfamily=fonts)
    for axes in figure.axes:
        for line in axes.lines:
            line.set_rasterized(len(line.get_xydata()) > _MOST_POINTS)  # type: ignore[arg-type]
        for axis in (axes.xaxis, axes.yaxis):
            # A logarithmic axis writes its own ticks as formulas.
            if axis.get_scale() != "linear":
                for tick in (*axis.majorTicks, *axis.minorTicks):
                    tick.label1.set_parse_math(True)
                    tick.label2.set_parse_math(True)
    image, steady = io.BytesIO(), {"Date": None} if kind == "svg" else None
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format=kind, dpi=110, metadata=steady)
    return image.getvalue()


def _fonts_for(letters: set[str]) -> list[str]:
    """Return the usual font, and after it any installed ones that have the letters it lacks."""
    usual = FT2Font(findfont("DejaVu Sans")).get_charmap().keys()
    fonts, lacking = ["sans-serif"], {ord(c) for c in letters if c.isprintable()} - usual
    for font in fontManager.ttflist if lacking else ():
        with suppress(OSError, RuntimeError):
            found = lacking & FT2Font(font.fname).get_charmap().keys()
            if found and "Last Resort" not in font.name:
                fonts, lacking = [*fonts, font.name], lacking - found
    return fonts


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = {"duration": phrases.duration, "figure": phrases.figure, "period": phrases.period_of}
    environment.filters.update(filters)
    return environment

"""What every report shares: templates, figures and tables."""

import base64
import io
import warnings
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.text import Text

from ddeepc import __version__, phrases
from ddeepc.files import StrPath, atomic_write


def render(template_name: str, path: StrPath, **context: object) -> None:
    """Write the page that a file in `templates/` makes of `context`, every value escaped."""
    page = _environment().get_template(template_name).render(version=__version__, **context)
    with atomic_write(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def embed(figure: Figure) -> str:
    """Return the figure as a PNG data URI.

    Labels are drawn as typed: a column named ``cost_$a$`` is no formula. So let `embed` be the
    first to draw the figure: make it with ``layout="constrained"``, not ``tight_layout()``.
    """
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            # A logarithmic axis writes its own ticks as formulas.
            if axis.get_scale() != "linear":
                for tick in (*axis.majorTicks, *axis.minorTicks):
                    tick.label1.set_parse_math(True)
                    tick.label2.set_parse_math(True)
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A script that the font lacks is drawn as boxes; the page's tables still spell the name.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")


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

"""Loads the templates of the reports, which escape every value that is put into them."""

from pathlib import Path

import jinja2
from markupsafe import Markup

from unmix.notes import area_text
from unmix.options import flag
from unmix.writers.report import maps, plots

_LONGEST_TEXT = 1000


def load_template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shortened,
    )
    environment.filters.update(area=area_text, flag=flag, ramp=maps.ramp_css)
    return environment.get_template(name, globals={"maps": maps, "plots": plots})


def _shortened(value: object) -> object:
    """Cut a very long text short, so that no name can swell the page."""
    is_long = isinstance(value, str) and not isinstance(value, Markup) and len(value) > _LONGEST_TEXT
    return f"{value!s:.{_LONGEST_TEXT}}…" if is_long else value

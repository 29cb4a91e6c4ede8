"""Parts of the page, from templates that escape every value."""

from typing import Any

import jinja2

from jaxdiff.app.choices import in_words
from jaxdiff.notes import for_app
from jaxdiff.report.page import templates

_TEMPLATES = templates(jinja2.PackageLoader("jaxdiff.app"))
_TEMPLATES.filters |= {"in_words": in_words, "for_app": for_app}


def rendered(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(values)

"""The templates, and the files that a page needs."""

from __future__ import annotations

import hashlib
import re
from base64 import b64encode
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from pydantic_core import to_json

from adaptor.core.formatting import counted, describe, in_situation, number, spelled
from adaptor.errors import InputError
from adaptor.queries.objective_text import arms_text, method_text, value_heading
from adaptor.queries.trial_text import takes_turns
from adaptor.web.formatting import clipped, p_value, time_zone, timestamp

PLOTLY = "plotly.min.js"
_HEATMAP_STYLE_HASH = "'sha256-AR/cKIZjWPcPmBUPDA6oti9XBiTbJvz0Cro2J1VzzS8='"
"""The style attribute of Plotly's heat maps."""
_TRACE_TYPES = ["bar", "box", "heatmap"]
"""The Plotly trace types that the pages use, besides scatter, which is always loaded."""
_REGISTER_CALL = re.compile(r"\.register\(\[((?:[\w$]+\(\),){30,}[\w$]+\(\))\]\)")
_ATTRIBUTE_ESCAPES = {ord(mark): f"\\u{ord(mark):04x}" for mark in "<>&'"}


def render(template: str, **context: Any) -> Markup:
    return Markup(_environment().get_template(f"{template}.html").render(context))


@cache
def asset(name: str) -> str:
    if name != PLOTLY:
        return (Path(__file__).parent / "static" / name).read_text(encoding="utf-8")
    # Found without importing plotly, which is slow.
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("Plots need the package plotly. Install it with pip.")
    bundle = (Path(spec.origin).parent / "package_data" / PLOTLY).read_text(encoding="utf-8")
    return _REGISTER_CALL.sub(_register_only_needed_types, bundle, count=1)


def _register_only_needed_types(found: re.Match[str]) -> str:
    """Stops Plotly's startup loop once _TRACE_TYPES are loaded, which skips its slow map and 3D modules.

    A bundle in which _REGISTER_CALL finds nothing stays unchanged.
    """
    enough = f"{_TRACE_TYPES}.every(name => loaded.some(each => each.name === name))"
    loaders = found[1].replace("()", "")
    return f".register([{loaders}].reduce((loaded, load) => {enough} ? loaded : [...loaded, load()], []))"


def compile_templates() -> None:
    for name in _environment().list_templates():
        _environment().get_template(name)


def content_policy(scripts: str, styles: str, *more: str) -> str:
    """A Content-Security-Policy that also allows Plotly's empty style element, and its heat maps as data: images."""
    styles = f"{styles} 'unsafe-hashes' {digest('')} {_HEATMAP_STYLE_HASH}"
    rules = "default-src 'none'", f"script-src {scripts}", f"style-src {styles}", "img-src data: blob:"
    return "; ".join([*rules, "base-uri 'none'", "form-action 'none'", *more])


def digest(source: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def fingerprint(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


@cache
def _map_styles() -> list[str]:
    """Plotly adds a style sheet for maps, which the policy would refuse, unless it finds an element of this id."""
    return re.findall(r'getElementById\("([0-9a-f]{64})"\)', asset(PLOTLY))


def _attribute(document: object) -> Markup:
    """JSON for an attribute in single quotes."""
    return Markup(to_json(document, inf_nan_mode="null").decode().translate(_ATTRIBUTE_ESCAPES))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("adaptor.web"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        finalize=lambda shown: clipped(shown, 2500) if type(shown) is str else shown,
    )
    filters = clipped, counted, describe, in_situation, number, p_value, spelled, timestamp, value_heading
    environment.filters |= {each.__name__: each for each in filters}
    environment.filters |= {"json": _attribute, "commas": "{:,}".format, "percent": "{:.0%}".format}
    environment.globals |= {"time_zone": time_zone, "map_styles": _map_styles}
    environment.globals |= {each.__name__: each for each in (arms_text, method_text, takes_turns)}
    return environment

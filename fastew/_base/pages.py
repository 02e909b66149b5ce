"""Fill the HTML templates. Everything that goes in is escaped."""

from typing import Any


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(loader=jinja2.PackageLoader("fastew._base"), autoescape=True)
    return environment.get_template(template).render(**values)

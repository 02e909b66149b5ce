"""Fill the HTML templates. Everything that goes in is escaped."""

from typing import Any

from fastew._base.errors import import_extra


def render(template: str, **values: Any) -> str:
    jinja2 = import_extra("jinja2", "report")
    environment = jinja2.Environment(loader=jinja2.PackageLoader("fastew._base"), autoescape=True)
    return environment.get_template(template).render(**values)

"""The HTML templates, which keep all that they are given as text."""

import jinja2


def template(name: str, package: str = "pvjax.report") -> jinja2.Template:
    """Another `package`'s templates may use the report's."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (package, "pvjax.report"))]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(name)

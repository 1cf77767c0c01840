"""The HTML templates, which escape everything that they are given."""

import jinja2


def template(name: str, package: str = "pvjax.report") -> jinja2.Template:
    """Load a Jinja template.

    Args:
        name: Its file name.
        package: The package whose `templates` folder holds it. It may include the report's files.
    """
    loaders = [jinja2.PackageLoader(package), jinja2.PackageLoader("pvjax.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)

"""A report's outline as a Markdown, LaTeX or HTML document.

The HTML page is in `page`. It is not imported here, because the tables do not need its templates.
"""

from pvjax.report.documents.latex import latex_document, latex_float
from pvjax.report.documents.markdown import markdown_document

__all__ = ["latex_document", "latex_float", "markdown_document"]

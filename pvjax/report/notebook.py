"""Results that show themselves as the report's tables."""

from typing import TYPE_CHECKING

from markupsafe import Markup

from pvjax.report.documents import markdown_document
from pvjax.report.outline import outline
from pvjax.report.results import Results
from pvjax.report.write import trial_rows

if TYPE_CHECKING:
    import pandas


class NotebookResults(Results):
    def __str__(self) -> str:
        return markdown_document(outline(self))

    def __repr__(self) -> str:
        return f"<Results of {self.experiment} on {self.dataset}: {len(self.trials)} trials>"

    def dataframe(self) -> "pandas.DataFrame":
        """A row for each trial, with the columns of results.csv: one for each varying setting."""
        import pandas

        return pandas.DataFrame(trial_rows(self))

    def _repr_html_(self) -> str:
        parts = []
        for chapter in outline(self, "page"):
            parts += [_tags("h3", [chapter.title]), _tags("p", chapter.summary)]
            for section in (section for section in chapter.sections if not section.detail):
                rows = [_tags("th", section.header), *(_tags("td", row) for row in section.rows)]
                table = _tags("table", [_tags("tr", rows)] if section.rows else [])
                parts += [_tags("h4", [section.title]), table, _tags("p", section.notes)]
        return "".join(parts)


def _tags(tag: str, contents: list) -> Markup:
    """One element for each of the contents. Plain text is escaped."""
    return Markup().join(Markup(f"<{tag}>%s</{tag}>") % content for content in contents)

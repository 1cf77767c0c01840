"""Results that show themselves as the report's tables, in a notebook or through `print`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

from etils import epath
from markupsafe import Markup

from pvjax.console import count
from pvjax.report.documents import markdown_document
from pvjax.report.outline import outline
from pvjax.report.predictions import predictions_table
from pvjax.report.results import Results
from pvjax.report.write import trial_rows
from pvjax.storage.files import is_remote
from pvjax.storage.remote import open_path

if TYPE_CHECKING:
    import pandas


class NotebookResults(Results):
    """The results of a sweep, as `pvjax.run` returns them.

    They have the fields of `results.json`: `trials` holds each ended trial with its `metrics`, and
    `statistics` the intervals and verdicts. Printing them gives the report as Markdown, and a
    notebook shows its tables.
    """

    _workdir: str = ""

    @classmethod
    def of(cls, results: Results, workdir: epath.Path) -> Self:
        """Wrap the results of the sweep in this workdir."""
        wrapped = cls(**dict(results))
        wrapped._workdir = str(workdir if is_remote(workdir) else workdir.resolve())
        return wrapped

    def __str__(self) -> str:
        return markdown_document(outline(self))

    def __repr__(self) -> str:
        trials = count(len(self.trials), "trial")
        return f"<Results of {self.experiment} on {self.dataset}: {trials}>"

    def dataframe(self) -> "pandas.DataFrame":
        """Tabulate the trials, as `results.csv` does.

        Returns:
            A row for each ended trial. The columns hold its name, seed, fold and status, its test
            metrics, its validation metrics as `val_*`, and each setting that varies.
        """
        import pandas

        return pandas.DataFrame(trial_rows(self))

    def predictions(self, split: str = "test") -> "pandas.DataFrame":
        """Tabulate what each finished classifier says of each image, from the workdir's files.

        Args:
            split: "test" or "val".

        Returns:
            A row for each trial and image, with `variant`, `seed`, `fold`, `path`, the true
            `label`, the likeliest class as `prediction`, and a column with the calibrated
            probability of each class. Under `[tune]`, `variant` includes the tuned values.
            `test.recall` adds `faulty`. For multi-label data, `label` and `prediction` are tuples.

        Raises:
            InputError: No trial has finished, or the trials are not classifiers.
        """
        return predictions_table(self, open_path(self._workdir), split)

    def _repr_html_(self) -> str:
        """Give a notebook the report's sentences and tables, without its details and plots."""
        html = Markup()
        for chapter in outline(self, "page"):
            html += _elements("h3", [chapter.title]) + _elements("p", chapter.summary)
            for section in chapter.sections:
                if section.is_detail:
                    continue
                html += _elements("h4", [section.title])
                if section.rows:
                    rows = [_elements("th", section.header)]
                    rows += [_elements("td", cells) for cells in section.rows]
                    html += _elements("table", [_elements("tr", rows)])
                html += _elements("p", section.notes)
        return str(html)


def _elements(tag: str, contents: Iterable[str]) -> Markup:
    """Wrap each of the contents in an HTML element. Plain text is escaped, and `Markup` is not."""
    return Markup().join(Markup(f"<{tag}>%s</{tag}>") % content for content in contents)

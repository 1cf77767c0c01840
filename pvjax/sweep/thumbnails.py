"""Small copies of the test images that a report shows, so that `pvjax report` needs no data."""

import base64
import io
from collections.abc import Sequence

from pydantic import TypeAdapter

from pvjax import console
from pvjax.data.dataset import Dataset
from pvjax.errors import InputError
from pvjax.report.galleries import pictured_paths
from pvjax.report.results import Results
from pvjax.report.write import THUMBNAILS_FILE
from pvjax.storage.files import write_atomic
from pvjax.sweep.plan import Trial
from pvjax.sweep.workdir import Workdir
from pvjax.tasks import drawing
from pvjax.tasks.registry import task_class

_STORED = TypeAdapter(dict[str, dict[str, str]])


def thumbnails_for(
    workdir: Workdir, results: Results, trials: Sequence[Trial]
) -> dict[str, dict[str, str]]:
    """Return the workdir's thumbnails, after making and storing those that the report lacks.

    Args:
        workdir: The sweep's folder.
        results: Its results, with their statistics.
        trials: The plan of a launch, whose data is open. Without any, nothing is made.

    Returns:
        `data:` URLs by the data set's fingerprint, and then by the image's path.
    """
    path = workdir.path / THUMBNAILS_FILE
    try:
        stored = _STORED.validate_json(path.read_bytes())
    except (FileNotFoundError, ValueError):  # A damaged file is made again.
        stored = {}

    fingerprint_of = {trial.dir: trial.data.fingerprint for trial in results.trials if trial.data}
    trial_on = {fingerprint_of.get(trial.dir): trial for trial in trials}
    thumbnails = {}
    for fingerprint, wanted in pictured_paths(results).items():
        urls = {name: url for name, url in stored.get(fingerprint, {}).items() if name in wanted}
        if fingerprint in trial_on and len(urls) < len(wanted):
            config = trial_on[fingerprint].config
            try:
                dataset, _ = task_class(config.task).prepared(config.data)
                urls |= _draw(dataset, wanted - urls.keys())
            except (InputError, OSError) as error:  # The data may have moved during the sweep.
                console.warn(f"the report lacks some pictures: {error}")
        thumbnails[fingerprint] = urls
    if trials and thumbnails != stored:
        write_atomic(path, _STORED.dump_json(thumbnails))
    return thumbnails


def _draw(dataset: Dataset, names: set[str]) -> dict[str, str]:
    """Shrink these images from their files, as the training size may be too small to judge by."""
    urls = {}
    for index, name in enumerate(map(console.one_line, dataset.paths)):
        if name in names:
            buffer = io.BytesIO()
            drawing.panel(dataset.original(index)[0]).save(buffer, "JPEG", quality=85)
            urls[name] = f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return urls

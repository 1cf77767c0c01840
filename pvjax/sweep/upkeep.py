"""The files of ended trials: damaged ones are made again, and `run.keep` drops weights."""

import io
import json
import zipfile
import zlib

import safetensors
from etils import epath

from pvjax import console
from pvjax.report.results import Results
from pvjax.report.variants import Variant, ranked, variants_of
from pvjax.storage import buckets
from pvjax.storage.files import is_remote
from pvjax.sweep.plan import Trial, needed
from pvjax.sweep.record import PREDICTIONS, record_model
from pvjax.sweep.workdir import GROUP_SUMS, Workdir
from pvjax.weights.model_file import FILE_NAME

GALLERIES = ("gallery.json", "samples.json")


def find_damage(workdir: Workdir, chosen: list[Trial], trials: list[Trial]) -> None:
    """A trial with a damaged file ends again, from its last checkpoint if it still has that.

    A missing file may have been deleted for its space. No training is repeated for it, unless an
    ensemble or another trial is made from it.
    """
    members, sources = {member for trial in trials for member in trial.members}, needed(trials)
    for trial in chosen + [trial for trial in trials if trial.members]:
        if not (result := workdir.result(trial)) or result.status != "done":
            continue
        folder = workdir.path / trial.dir
        expected = [PREDICTIONS] + [FILE_NAME] * (trial.config.run.keep == "all")
        present = {path.name for path in folder.iterdir()} - {GROUP_SUMS}
        faults = [name for name in sorted(present) if _is_damaged(folder / name)]
        if missing := [name for name in expected if name not in present]:
            wanted = trial.members or trial.dir in members or trial.name in sources
            faults += missing if wanted or workdir.checkpoints(trial.dir) else []
        if faults:
            console.warn(f"{folder / faults[0]} is damaged or missing, and is made again.")
            workdir.incomplete.add(trial.dir)


def keep_the_best(workdir: Workdir, trials: list[Trial], write_models: bool = False) -> None:
    """Drop the weights of variants that have ended behind another, the reference aside.

    These trials write no model file as they end, since most would go, each with its copy of a
    frozen trunk. With `write_models`, those that are left get theirs from their checkpoints.
    """
    if not (names := {trial.name for trial in trials if trial.config.run.keep == "best"}):
        return
    with workdir.lock():
        manifest = workdir.manifest()
        open_ = {t.variant or t.name for t in manifest.trials if not workdir.is_finished(t)}
        ended = [t for t in manifest.trials if (t.variant or t.name) not in open_ and not t.members]
        results = [result for trial in ended if (result := workdir.result(trial))]
        variants = variants_of(
            Results(experiment="", dataset="", tune=manifest.tune, trials=results)
        )
        leaders: dict[object, Variant] = {}
        for variant, _ in ranked(variants):  # Scores on different data do not compete.
            leaders.setdefault(variant.done[0].data and variant.done[0].data.fingerprint, variant)
        chosen = [*leaders.values(), *(v for v in variants if v.name == manifest.reference)]
        kept = {result.dir for variant in chosen for result in variant.done}
        for trial in (trial for trial in ended if trial.name in names):
            model = workdir.path / trial.dir / FILE_NAME
            if trial.dir not in kept:
                for checkpoint in workdir.checkpoints(trial.dir):
                    buckets.retire(checkpoint)
                model.unlink(missing_ok=True)
            elif write_models and not model.exists():
                record_model(workdir, trial, manifest.trials)


def _is_damaged(path: epath.Path) -> bool:
    """A model is checked for its length here, and for its checksum when it is read."""
    try:
        if path.suffix == ".npz":
            return zipfile.ZipFile(io.BytesIO(path.read_bytes())).testzip() is not None
        if path.name in GALLERIES:
            json.loads(path.read_bytes())
        if path.name == FILE_NAME and not is_remote(path):
            safetensors.safe_open(path, "numpy")
    except (ValueError, zipfile.BadZipFile, zlib.error, EOFError, safetensors.SafetensorError):
        return True
    return False

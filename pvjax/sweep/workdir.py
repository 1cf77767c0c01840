"""A sweep's folder: what was planned there, and the results so far."""

import importlib.util
import json
import zipfile
import zlib
from typing import Any, TypeVar

from etils import epath
from pydantic import BaseModel

from pvjax import console
from pvjax.config.schema import flatten, parse
from pvjax.errors import InputError
from pvjax.report.results import Published, Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.report.write import FILES
from pvjax.storage.files import check_version, is_remote, write_atomic
from pvjax.storage.lease import exclusively
from pvjax.storage.remote import open_path
from pvjax.sweep.plan import Trial
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.group_sums import GroupSums, pack, unpack

MANIFEST_VERSION, RESULT_VERSION = 2, 1
GROUP_SUMS = "tallies.npz"
Model = TypeVar("Model", bound=BaseModel)


class Manifest(BaseModel):
    """`sweep.json`. `fingerprints` holds the fingerprint of each variant's data.

    Version 2 adds `given`, the keys that the user set, and stores only the keys of a trial's task.
    """

    format_version: int = MANIFEST_VERSION
    experiment: str
    dataset: str
    description: str
    scale: str
    reference: str | None
    labels: dict[str, str] = {}
    axes: list[str] = []
    tune: list[str] = []
    deployment_score: bool
    published: Published | None
    fingerprints: dict[str, str]
    given: list[str] = []
    trials: list[Trial]


class Workdir:
    def __init__(self, path: str) -> None:
        if is_remote(path) and not path.startswith("gs://"):
            raise InputError(f"--workdir {path} is not valid. Give a folder or a gs:// address.")
        if is_remote(path) and not importlib.util.find_spec("gcsfs"):
            raise InputError(f"{path} needs gcsfs. Install pvjax with its `gcs` extra.")
        self.path = open_path(path).expanduser()
        self._done: dict[str, TrialResult] = {}
        self._metric_sums: dict[str, dict[str, GroupSums]] = {}

    def lock(self) -> Any:
        """Held while the files that all launches share are read and replaced."""
        return exclusively(self.path / ".lock")

    def manifest(self) -> Manifest:
        if not (self.path / "sweep.json").is_file():
            raise InputError(f"{self.path} has no sweep.json. Give the --workdir of a launch.")
        return _read(Manifest, self.path / "sweep.json", MANIFEST_VERSION)

    def admit(self, wanted: Manifest) -> None:
        """Refuse a plan that differs from what was begun here. It may add or drop trials."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--workdir {self.path} is a file. Give a folder.")
        if not (self.path / "sweep.json").exists():
            for name in FILES:
                if (self.path / name).exists():
                    raise InputError(
                        f"{self.path} holds a {name} that would be lost. Give another --workdir."
                    )
        elif (stored := self.begun()) and (lines := _differences(stored, wanted)):
            raise InputError(
                f"{self.path} holds a different run:\n  "
                + "\n  ".join(lines[:12])
                + "\nGive another --workdir, or restore these settings."
            )

    def record(self, wanted: Manifest) -> None:
        """Store the plan. Seeds of earlier launches stay in it."""
        with self.lock():
            self.admit(wanted)
            trials = {trial.dir: trial for trial in wanted.trials}
            if stored := self.begun():
                for old in stored.trials:
                    if len(old.members) >= len(trials.get(old.dir, old).members):
                        trials[old.dir] = old
            manifest = wanted.model_copy(update={"trials": list(trials.values())})
            write_atomic(
                self.path / "sweep.json", manifest.model_dump_json(indent=1, by_alias=True)
            )

    def result(self, trial: Trial) -> TrialResult | None:
        path = self.path / trial.dir / "result.json"
        if trial.dir in self._done or not path.exists():
            return self._done.get(trial.dir)
        try:
            result = _read(TrialResult, path, RESULT_VERSION)
        except InputError:
            console.warn(f"{path} is damaged. The next launch makes it again.")
            return None
        if result.status == "done" and not trial.members:
            self._done[trial.dir] = result
        return result

    def is_finished(self, trial: Trial, share: float = 1) -> bool:
        """Up to this share of its epochs. A failed trial is tried again, and a diverged one not."""
        result = self.result(trial)
        if result and result.status == "stopped":
            return (
                result.history[-1]["epoch"] >= trial.config.train.epochs_until(share) and share < 1
            )
        return result is not None and result.status in ("done", "diverged")

    def store(self, result: TrialResult) -> None:
        document = json.dumps({"format_version": RESULT_VERSION} | result.model_dump(), indent=1)
        write_atomic(self.path / result.dir / "result.json", document)

    def metric_sums(self, result: TrialResult) -> dict[str, GroupSums] | None:
        """None for a trial that ended without them."""
        path = self.path / result.dir / GROUP_SUMS
        if (result.members or result.dir not in self._metric_sums) and path.exists():
            try:
                self._metric_sums[result.dir] = unpack(path.read_bytes(), path)
            except InputError:
                raise
            except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
                console.warn(f"{path} is damaged. The next launch makes it again.")
        return self._metric_sums.get(result.dir)

    def store_metric_sums(self, folder: str, metric_sums: dict[str, GroupSums]) -> None:
        write_atomic(self.path / folder / GROUP_SUMS, pack(metric_sums))

    def results(self, manifest: Manifest) -> Results:
        """Every trial that has ended, in the order of the plan, and their statistics."""
        ended = [result for trial in manifest.trials if (result := self.result(trial))]
        order = list(dict.fromkeys(trial.name for trial in manifest.trials))
        ended.sort(key=lambda result: order.index(result.name))
        shared = manifest.model_dump(exclude={"format_version", "fingerprints", "given", "trials"})
        metric_sums = {result.dir: self.metric_sums(result) or {} for result in ended}
        return with_statistics(
            Results(**shared, trials=ended), lambda trial: metric_sums[trial.dir]
        )

    def begun(self) -> Manifest | None:
        """A launch that was refused before any trial began leaves the folder free."""
        if not (self.path / "sweep.json").exists():
            return None
        manifest = self.manifest()
        return manifest if any((self.path / t.dir).exists() for t in manifest.trials) else None


def _read(schema: type[Model], path: epath.Path, version: int) -> Model:
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged. Delete it, and launch the sweep again.") from None
    check_version(document, version, path)
    return parse(schema, document, path)


def config_differences(there: dict[str, TrialConfig], now: dict[str, TrialConfig]) -> list[str]:
    """In what each variant computes. Data counts by its content, and not by where it lies."""
    free: Any = {"run": True, "seed": True, "data": {"source", "labels", "fold"}}
    lines = []
    for name in there:
        if name not in now:
            lines.append(f"the variant {name}: there, and not in the plan now")
            continue
        old, new = (flatten(x[name].model_dump(mode="json", exclude=free)) for x in (there, now))
        changed = (key for key in sorted({*old, *new}) if old.get(key) != new.get(key))
        lines += [f"{key}: {old.get(key)} there, {new.get(key)} now" for key in changed]
    return list(dict.fromkeys(lines))


def _differences(stored: Manifest, wanted: Manifest) -> list[str]:
    lines = [
        f"{key}: {getattr(stored, key)} there, {getattr(wanted, key)} now"
        for key in ("experiment", "scale", "dataset")
        if getattr(stored, key) != getattr(wanted, key)
        and (key != "dataset" or stored.fingerprints != wanted.fingerprints)
    ]
    for name, old in stored.fingerprints.items():
        if (new := wanted.fingerprints.get(name, old)) != old:
            lines.append(f"the data's fingerprint: {old} there, {new} now")
    return list(dict.fromkeys(lines + config_differences(_configs(stored), _configs(wanted))))


def _configs(manifest: Manifest) -> dict[str, TrialConfig]:
    variants = {trial.name: trial for trial in manifest.trials if not trial.members}
    return {name: trial.config for name, trial in variants.items()}

"""A sweep's folder: what was planned there, and the results so far."""

import importlib.util
import json
from typing import Any, Literal, TypeVar

from etils import epath
from pydantic import BaseModel

from pvjax import console
from pvjax.errors import InputError
from pvjax.files import check_version, is_remote, write_atomic
from pvjax.remote import open_path
from pvjax.report.results import Published, Results, TrialResult
from pvjax.schema import parse
from pvjax.sweep.experiment import flatten
from pvjax.sweep.lease import exclusively
from pvjax.sweep.plan import Planned

FORMAT_VERSION = 1
Model = TypeVar("Model", bound=BaseModel)


class Manifest(BaseModel):
    """`sweep.json`. `fingerprints` holds the fingerprint of each variant's data."""

    format_version: int = FORMAT_VERSION
    experiment: str
    dataset: str
    description: str
    scale: Literal["quick", "medium", "paper"]
    reference: str | None
    deployment_score: bool
    published: Published | None
    fingerprints: dict[str, str]
    trials: list[Planned]


class Workdir:
    def __init__(self, path: str) -> None:
        if is_remote(path) and not path.startswith("gs://"):
            raise InputError(f"--workdir {path} is not valid. Give a folder or a gs:// address.")
        if is_remote(path) and not importlib.util.find_spec("gcsfs"):
            raise InputError(f"{path} needs gcsfs. Install pvjax with its `gcs` extra.")
        self.path = open_path(path).expanduser()
        self._done: dict[str, TrialResult] = {}

    def lock(self) -> Any:
        """Held while the files that all launches share are read and replaced."""
        return exclusively(self.path / ".lock")

    def manifest(self) -> Manifest:
        if not (self.path / "sweep.json").is_file():
            raise InputError(f"{self.path} has no sweep.json. Give the --workdir of a launch.")
        return _read(Manifest, self.path / "sweep.json")

    def admit(self, wanted: Manifest) -> None:
        """Refuse a plan that differs from what was begun here. It may add or drop trials."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--workdir {self.path} is a file. Give a folder.")
        if not (self.path / "sweep.json").exists():
            for name in ("results.json", "results.csv", "results.md", "results.tex", "report.html"):
                if (self.path / name).exists():
                    raise InputError(
                        f"{self.path} holds a {name} that would be lost. Give another --workdir."
                    )
        elif self._begun(stored := self.manifest()) and (lines := _differences(stored, wanted)):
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
            if (self.path / "sweep.json").exists() and self._begun(stored := self.manifest()):
                for old in stored.trials:
                    if len(old.members) >= len(trials.get(old.dir, old).members):
                        trials[old.dir] = old
            manifest = wanted.model_copy(update={"trials": list(trials.values())})
            write_atomic(self.path / "sweep.json", manifest.model_dump_json(indent=1))

    def result(self, trial: Planned) -> TrialResult | None:
        path = self.path / trial.dir / "result.json"
        if trial.dir in self._done or not path.exists():
            return self._done.get(trial.dir)
        try:
            result = _read(TrialResult, path)
        except InputError:
            console.warn(f"{path} is damaged. The next launch makes it again.")
            return None
        if result.status == "done" and not trial.members:
            self._done[trial.dir] = result
        return result

    def is_finished(self, trial: Planned) -> bool:
        """A failed trial is tried again. A diverged one would only diverge again."""
        result = self.result(trial)
        return result is not None and result.status in ("done", "diverged")

    def store(self, result: TrialResult) -> None:
        document = json.dumps({"format_version": FORMAT_VERSION} | result.model_dump(), indent=1)
        write_atomic(self.path / result.dir / "result.json", document)

    def results(self, manifest: Manifest) -> Results:
        """Every trial that has ended, in the order of the plan."""
        ended = [result for trial in manifest.trials if (result := self.result(trial))]
        order = list(dict.fromkeys(trial.name for trial in manifest.trials))
        ended.sort(key=lambda result: order.index(result.name))
        shared = manifest.model_dump(exclude={"format_version", "fingerprints", "trials"})
        return Results(**shared, trials=ended)

    def _begun(self, manifest: Manifest) -> bool:
        """A launch that was refused before any trial began leaves the folder free."""
        return any((self.path / trial.dir).exists() for trial in manifest.trials)


def _read(schema: type[Model], path: epath.Path) -> Model:
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged. Delete it, and launch the sweep again.") from None
    check_version(document, FORMAT_VERSION, path)
    return parse(schema, document, path)


def _identity(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """What each variant computes. Data counts by its content, and not by where it lies."""
    free: Any = {"run": True, "seed": True, "data": {"source", "labels", "fold"}}
    first = {trial.name: trial for trial in reversed(manifest.trials) if not trial.members}
    return {
        name: flatten(trial.config.model_dump(mode="json", exclude=free))
        | {"the data's fingerprint": manifest.fingerprints[name]}
        for name, trial in reversed(first.items())
    }


def _differences(stored: Manifest, wanted: Manifest) -> list[str]:
    lines = [
        f"{key}: {getattr(stored, key)} there, {getattr(wanted, key)} now"
        for key in ("experiment", "scale", "dataset")
        if getattr(stored, key) != getattr(wanted, key)
        and (key != "dataset" or stored.fingerprints != wanted.fingerprints)
    ]
    new = _identity(wanted)
    for name, old in _identity(stored).items():
        if name not in new:
            lines.append(f"the variant {name}: there, and not in the plan now")
            continue
        for key in sorted(old.keys() | new[name].keys()):
            if old.get(key) != new[name].get(key):
                lines.append(f"{key}: {old.get(key)} there, {new[name].get(key)} now")
    return list(dict.fromkeys(lines))

"""A sweep's folder: what was planned there, and the results so far."""

import contextlib
import importlib.util
import json
import re
import zipfile
import zlib
from typing import Any

from etils import epath

from pvjax import console
from pvjax.config.schema import parse
from pvjax.errors import InputError
from pvjax.report.results import Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.report.write import in_the_way
from pvjax.storage.files import check_version, is_remote, write_atomic
from pvjax.storage.lease import exclusively, lease
from pvjax.storage.remote import open_path
from pvjax.sweep.manifest import DATA, FORMAT_VERSION, Manifest, differences, joined, renamed
from pvjax.sweep.plan import Trial, needed
from pvjax.tasks.group_sums import GroupSums, pack, unpack

RESULT_VERSION = 1
MANIFEST, RESULT, GROUP_SUMS = "sweep.json", "result.json", "tallies.npz"


class Workdir:
    def __init__(self, path: str) -> None:
        if is_remote(path) and not path.startswith("gs://"):
            raise InputError(f"--workdir {path} is not valid. Give a folder or a gs:// address.")
        if is_remote(path) and not importlib.util.find_spec("gcsfs"):
            raise InputError(f"{path} needs gcsfs. Install pvjax with its `gcs` extra.")
        self.path = open_path(path).expanduser()
        self.incomplete: set[str] = set()
        """The folders whose results do not count until they are stored again."""
        self._done: dict[str, TrialResult] = {}
        self._metric_sums: dict[str, dict[str, GroupSums]] = {}

    def lock(self) -> Any:
        """Held while the files that all launches share are read and replaced."""
        return exclusively(self.path / ".lock")

    def manifest(self) -> Manifest:
        if stored := self.stored():
            return stored
        raise InputError(
            f"{self.path} has no {MANIFEST}, or a damaged one. Give the --workdir of a launch. If "
            "it is one, the same launch makes the file again."
        )

    def stored(self) -> Manifest | None:
        """None if there is no plan, or a damaged one."""
        document = _read(path := self.path / MANIFEST, FORMAT_VERSION)
        return parse(Manifest, document, path) if document else None

    def admit(self, wanted: Manifest, recording: bool = False) -> Manifest:
        """The plan joined with the stored one. A change to any variant that has work is refused."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--workdir {self.path} is a file. Give a folder.")
        if not (stored := self.stored() or self._recovered(wanted)):
            return wanted
        earlier = renamed(stored.trials, wanted.trials)
        changes = differences(earlier, wanted.trials)
        for key in ("experiment", "scale"):
            if (there := getattr(stored, key)) != (now := getattr(wanted, key)):
                line = f"{key}: {there} there, {now} now"
                changes |= {t.name: [line, *changes.get(t.name, ())] for t in earlier}
        settled = not changes and self.has_begun(earlier)
        running = recording and not settled and self._is_running(stored)
        bound = changes.keys() if running or not changes else changes.keys() & self._busy(earlier)
        if names := [name for name in changes if name in bound]:
            lines = list(dict.fromkeys(line for name in names for line in changes[name]))
            folders = [trial.dir for trial in earlier if trial.name in names]
            way = f"delete {', '.join(folders[:3])}{', ...' * (len(folders) > 3)} to train anew"
            raise InputError(
                f"{self.path} holds a different run:\n  " + "\n  ".join(lines[:12]) + "\nGive "
                f"another --workdir, undo the change, or {'stop that launch' if running else way}."
            )
        kept = [trial for trial in earlier if trial.name not in changes]
        if not running and not self.has_begun(kept):
            return wanted.model_copy(update={"launches": stored.launches + wanted.launches})
        before = {"launches": stored.launches + wanted.launches, "begun_by": stored.begun_by}
        return wanted.model_copy(update=before | {"trials": joined(kept, wanted.trials)})

    def record(self, wanted: Manifest, while_running: contextlib.ExitStack) -> Manifest:
        """Store the plan. Until that stack closes no launch may change it, even before any work."""
        with self.lock():
            manifest = self.admit(wanted, recording=True)
            while_running.enter_context(self._launch_lease(len(manifest.launches) - 1))
            write_atomic(self.path / MANIFEST, manifest.model_dump_json(indent=1, by_alias=True))
        return manifest

    def result(self, trial: Trial) -> TrialResult | None:
        """Under the trial's present name, which a new axis changes."""
        path = self.path / trial.dir / RESULT
        if trial.dir in self.incomplete or not (trial.dir in self._done or path.exists()):
            return None
        if not (result := self._done.get(trial.dir)):
            document = _read(path, RESULT_VERSION)
            try:
                result = parse(TrialResult, document, path)
            except InputError:
                console.warn(f"{path} is damaged. The next launch makes it again.")
                return None
        if result.status == "done" and not trial.members:
            self._done[trial.dir] = result
        result.name, result.variant = trial.name, trial.variant
        return result

    def is_finished(self, trial: Trial, fraction: float = 1) -> bool:
        """Up to this fraction of its epochs. A failed trial is tried again, a diverged one not."""
        result = self.result(trial)
        if result and result.status == "stopped":
            reached = result.history[-1]["epoch"]
            return fraction < 1 and reached >= trial.config.train.epochs_until(fraction)
        return result is not None and result.status in ("done", "diverged")

    def store(self, trial: Trial, result: TrialResult) -> None:
        """With what the plan knows of the trial, so that a lost plan can be made again."""
        identity = trial.model_dump(include={"inputs", "code"})
        document = {"format_version": RESULT_VERSION} | result.model_dump() | identity
        write_atomic(self.path / trial.dir / RESULT, json.dumps(document, indent=1))
        self._done.pop(trial.dir, None)
        self.incomplete.discard(trial.dir)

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
        order = {name: i for i, name in enumerate(dict.fromkeys(t.name for t in manifest.trials))}
        ended.sort(key=lambda result: (order[result.name], result.seed, result.fold or 0))
        shared = manifest.model_dump(
            include=Results.model_fields.keys() - {"format_version", "trials"}
        )
        metric_sums = {result.dir: self.metric_sums(result) or {} for result in ended}
        return with_statistics(
            Results(**shared, trials=ended), lambda trial: metric_sums[trial.dir]
        )

    def has_begun(self, trials: list[Trial]) -> bool:
        return any((self.path / trial.dir).exists() for trial in trials)

    def checkpoints(self, folder: str) -> list[epath.Path]:
        try:
            paths = list((self.path / folder / "checkpoints").iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [path for path in paths if path.name.isdecimal()]

    def _busy(self, trials: list[Trial]) -> set[str]:
        """The names that have a result or a checkpoint, and those that these were made from."""
        names: set[str] = set()
        for trial in (trial for trial in trials if trial.name not in names):
            result = self.result(trial)
            if (result and result.status != "failed") or self.checkpoints(trial.dir):
                names |= {trial.name, *(t.name for t in trials if t.dir in trial.members)}
                with contextlib.suppress(InputError):  # Its task may be unknown by now.
                    names |= needed([trial])
        return names

    def _launch_lease(self, number: int) -> Any:
        return lease(self.path / ".locks" / f"launch-{number}")

    def _is_running(self, manifest: Manifest) -> bool:
        for number in reversed(range(len(manifest.launches))):
            with self._launch_lease(number) as free:
                if not free:
                    return True
        return False

    def _recovered(self, wanted: Manifest) -> Manifest | None:
        """The plan as far as the trials' own files tell it. None for a folder that has no trial."""
        folders = sorted(self.path.iterdir()) if self.path.exists() else []
        if stored := self.stored():  # Another launch has just written it.
            return stored
        trials = [t for folder in folders if folder.is_dir() and (t := self._trial_in(folder.name))]
        if trials:
            console.warn(f"{self.path / MANIFEST} is missing or damaged, and is made again.")
            lost: dict[str, Any] = {"trials": trials, "launches": [], "begun_by": None}
            return wanted.model_copy(update=lost)
        if (
            name := MANIFEST
            if MANIFEST in (path.name for path in folders)
            else in_the_way(self.path)
        ):
            raise InputError(
                f"{self.path} holds a {name} that would be lost. Give another --workdir."
            )
        return None

    def _trial_in(self, folder: str) -> Trial | None:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            result = _read(self.path / folder / RESULT, RESULT_VERSION) or {}
            if result["dir"] != folder:  # A copy that the user has put aside.
                return None
            inputs = result.get("inputs") or {DATA: result["data"]["fingerprint"]}
            return Trial(**result | {"config": result["settings"], "inputs": inputs})
        for path in self.checkpoints(folder):
            with contextlib.suppress(KeyError, TypeError, ValueError, FileNotFoundError):
                config = json.loads((path / "about" / "metadata").read_bytes())["config"]
                return Trial(
                    name=re.sub(r"_seed\d+(_fold\d+)?\+*$", "", folder), dir=folder, config=config
                )
        return None


def _read(path: epath.Path, version: int) -> dict[str, Any] | None:
    """None if it is absent or damaged. A later release's file is refused, and never replaced."""
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, FileNotFoundError, NotADirectoryError):
        return None
    check_version(document, version, path)
    return document if isinstance(document, dict) else None

"""A sweep's folder: the plan that is stored there, and the results so far.

Several launches may use one workdir at once, on a disk or in a bucket. Each file is replaced
whole, and the files that all launches share are replaced under `Workdir.lock`.
"""

import contextlib
import importlib.util
import json
import re
import secrets
import time
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from etils import epath
from jax.experimental import multihost_utils

from pvjax import console
from pvjax.config.schema import parse
from pvjax.errors import InputError
from pvjax.report.results import StoppingRule, TrialResult
from pvjax.report.write import in_the_way
from pvjax.storage.files import check_version, is_remote, write_atomic
from pvjax.storage.lease import exclusively, lease
from pvjax.storage.remote import open_path
from pvjax.sweep.confirmation import variants_on_all_folds
from pvjax.sweep.manifest import (
    DATA_FINGERPRINT,
    FORMAT_VERSION,
    Manifest,
    differences,
    joined,
    renamed,
)
from pvjax.sweep.plan import Trial, needed
from pvjax.tasks.group_sums import GroupSums, pack, unpack
from pvjax.tasks.predictions import DAMAGED_NPZ

RESULT_VERSION = 1
MANIFEST = "sweep.json"
RESULT = "result.json"
GROUP_SUMS = "tallies.npz"

SHARED_FILE_SECONDS = 5.0
"""How long a host waits to see a file that the first host has written to a network disk."""


class Workdir:
    """Reads and writes the plan and the results in one sweep's folder.

    Args:
        path: A folder, which need not exist yet, or a `gs://` address.

    Attributes:
        path: The folder.
        incomplete: The folders of trials whose results do not count until they are stored again.
        results_stored: How many results this object has written.

    Raises:
        InputError: The address is of another kind, or its client is not installed.
    """

    def __init__(self, path: str) -> None:
        if is_remote(path) and not path.startswith("gs://"):
            raise InputError(f"--workdir {path} is not valid. Give a folder or a gs:// address.")
        if is_remote(path) and not importlib.util.find_spec("gcsfs"):
            raise InputError(f"{path} needs gcsfs. Install pvjax with its `gcs` extra.")
        self.path = open_path(path).expanduser()
        self.incomplete: set[str] = set()
        self.results_stored = 0
        # A finished trial's files do not change, so they are read once.
        self._done_results: dict[str, TrialResult] = {}
        self._metric_sums: dict[str, dict[str, GroupSums]] = {}

    def lock(self) -> AbstractContextManager[None]:
        """Return the lock to hold while reading and replacing the files that launches share."""
        return exclusively(self.path / ".lock")

    def check_is_folder(self) -> None:
        """Raise an `InputError` if a file is in the folder's place."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--workdir {self.path} is a file. Give a folder.")

    def check_shared_by_hosts(self) -> None:
        """Make sure that all hosts of a distributed launch see one folder. Each must call this.

        Only the first host writes checkpoints. With a folder of its own, another host would
        resume at another step, and both would wait for each other for ever.

        Raises:
            InputError: On every host, if any of them does not see what the first one writes.
        """
        if jax.process_count() == 1:
            return
        is_first_host = jax.process_index() == 0

        # The first host writes a file with a new name, and only then tells the others that name.
        token = secrets.randbits(31)
        if is_first_host:
            write_atomic(self._probe_file(token), "")
        probe = self._probe_file(int(multihost_utils.broadcast_one_to_all(np.int32(token))))

        deadline = time.monotonic() + SHARED_FILE_SECONDS
        while not probe.exists() and time.monotonic() < deadline:
            time.sleep(0.2)
        seen_by_host = multihost_utils.process_allgather(np.array(probe.exists()))
        if is_first_host:
            probe.unlink()

        if not seen_by_host.all():
            raise InputError(
                f"the hosts do not share the workdir {self.path}: host {seen_by_host.argmin()} "
                "cannot see a file that host 0 wrote there. Give every host the same --workdir, "
                "on a shared disk or as a gs:// address."
            )

    def _probe_file(self, token: int) -> epath.Path:
        """Name the file with which `check_shared_by_hosts` tests the folder."""
        return self.path / ".locks" / f"shared-{token}"

    # The plan.

    def manifest(self) -> Manifest:
        """Return the stored plan, or raise an `InputError` if it is missing or damaged."""
        if stored := self.stored():
            return stored
        raise InputError(
            f"{self.path} has no {MANIFEST}, or a damaged one. Give the --workdir of a launch. If "
            "it is one, the same launch makes the file again."
        )

    def stored(self) -> Manifest | None:
        """Return the stored plan, or None if it is missing or damaged."""
        path = self.path / MANIFEST
        document = _read_json(path, FORMAT_VERSION)
        return parse(Manifest, document, path) if document else None

    def admit(self, wanted: Manifest, recording: bool = False) -> Manifest:
        """Check that a plan may run in this workdir, and join it with the stored one in memory.

        A stored variant that has no work yet may be changed or dropped, unless its launch is
        still running.

        Args:
            wanted: This launch's plan.
            recording: Whether the caller holds the lock, and will store the result. Only then
                are running launches looked for.

        Returns:
            The plan to store.

        Raises:
            InputError: `wanted` changes a variant that has results or checkpoints, or the folder
                holds files that a sweep would replace.
        """
        self.check_is_folder()
        stored = self.stored() or self._recover_plan(wanted)
        if stored is None:
            return wanted

        # Find what has changed. Another experiment or scale changes every variant.
        stored_trials = renamed(stored.trials, wanted.trials)
        changes = differences(stored_trials, wanted.trials)
        for key in ("experiment", "scale"):
            there, now = getattr(stored, key), getattr(wanted, key)
            if there != now:
                line = f"{key}: {there} there, {now} now"
                changes |= {t.name: [line, *changes.get(t.name, ())] for t in stored_trials}

        # An unchanged sweep that has begun is joined in any case, so it need not ask who runs.
        only_continues = not changes and self.has_begun(stored_trials)
        is_running = recording and not only_continues and self._is_running(stored)
        if changes:
            fixed_names = changes.keys() if is_running else self._names_with_work(stored_trials)
            if refused := {name: changes[name] for name in changes if name in fixed_names}:
                raise self._refusal(refused, stored_trials, is_running)

        update: dict[str, Any] = {"launches": stored.launches + wanted.launches}
        kept_trials = [trial for trial in stored_trials if trial.name not in changes]
        if is_running or self.has_begun(kept_trials):
            update |= {"begun_by": stored.begun_by, "trials": joined(kept_trials, wanted.trials)}
            update["rotation"] = _remaining_rotation(stored, kept_trials, wanted) | wanted.rotation
            update["until"] = wanted.until or _remaining_rule(stored, wanted)
        return wanted.model_copy(update=update)

    def record(self, wanted: Manifest, while_running: contextlib.ExitStack) -> Manifest:
        """Join a plan with the stored one, as `admit` does, and store and return the result.

        Until `while_running` closes, no other launch may change that plan, even before any work.
        """
        with self.lock():
            manifest = self.admit(wanted, recording=True)
            while_running.enter_context(self._launch_lease(len(manifest.launches) - 1))
            self._write_plan(manifest)
        return manifest

    def extend(self, trials: list[Trial], writing: bool) -> list[Trial]:
        """Add further seeds or folds of the stored plan's variants to it.

        Args:
            trials: The trials to add. Any that another launch has added are taken over.
            writing: Whether to store the plan. Of several hosts, only the first does.

        Returns:
            Those trials, with the folders that the plan gives them.
        """
        with self.lock() if writing else contextlib.nullcontext():
            manifest = self.manifest()
            wanted = {trial.place: trial for trial in manifest.trials + trials}
            manifest.trials = joined(manifest.trials, list(wanted.values()))
            if writing:
                self._write_plan(manifest)
        by_place = {trial.place: trial for trial in manifest.trials}
        return [by_place[trial.place] for trial in trials]

    def _write_plan(self, manifest: Manifest) -> None:
        write_atomic(self.path / MANIFEST, manifest.model_dump_json(indent=1, by_alias=True))

    def _refusal(
        self, changes: dict[str, list[str]], stored_trials: list[Trial], is_running: bool
    ) -> InputError:
        """Word the error for changes to variants that must stay as they are."""
        lines: dict[str, None] = {}
        for variant_lines in changes.values():
            lines |= dict.fromkeys(variant_lines)
        listing = "".join(f"  {line}\n" for line in list(lines)[:12])

        folders = [trial.dir for trial in stored_trials if trial.name in changes]
        if len(folders) > 3:
            folders[3:] = ["..."]
        remedy = "stop that launch" if is_running else f"delete {', '.join(folders)} to train anew"
        return InputError(
            f"{self.path} holds a different run:\n{listing}"
            f"Give another --workdir, undo the change, or {remedy}."
        )

    def _names_with_work(self, trials: list[Trial]) -> set[str]:
        """Find the variants with a result or a checkpoint, and those that these were made from."""
        names: set[str] = set()
        for trial in trials:
            if trial.name in names:
                continue
            result = self.result(trial)
            if (result and result.status != "failed") or self.checkpoints(trial.dir):
                names.add(trial.name)
                names.update(other.name for other in trials if other.dir in trial.members)
                with contextlib.suppress(InputError):  # Its task may be unknown by now.
                    names |= needed([trial])
        return names

    def _launch_lease(self, number: int) -> AbstractContextManager[object]:
        """Try to take the lease that the launch with this number holds for as long as it runs."""
        return lease(self.path / ".locks" / f"launch-{number}")

    def _is_running(self, manifest: Manifest) -> bool:
        """Tell whether any launch that the stored plan lists is still running."""
        for number in reversed(range(len(manifest.launches))):
            with self._launch_lease(number) as taken:
                if not taken:
                    return True
        return False

    def _recover_plan(self, wanted: Manifest) -> Manifest | None:
        """Rebuild a lost plan from the trials' own files. Return None if there are no trials."""
        entries = sorted(self.path.iterdir()) if self.path.exists() else []
        if stored := self.stored():  # Another launch has just written it.
            return stored

        found = [self._recover_trial(entry.name) for entry in entries if entry.is_dir()]
        if trials := [trial for trial in found if trial]:
            console.warn(f"{self.path / MANIFEST} is missing or damaged, and is made again.")
            recovered: dict[str, Any] = {"trials": trials, "launches": [], "begun_by": None}
            return wanted.model_copy(update=recovered)

        # It is no workdir, so a file with one of our names is the user's.
        has_manifest = any(entry.name == MANIFEST for entry in entries)
        if name := MANIFEST if has_manifest else in_the_way(self.path):
            raise InputError(
                f"{self.path} holds a {name} that would be lost. Give another --workdir."
            )
        return None

    def _recover_trial(self, folder: str) -> Trial | None:
        """Rebuild a trial from its result, or else from a checkpoint."""
        with contextlib.suppress(KeyError, TypeError, ValueError):
            result = _read_json(self.path / folder / RESULT, RESULT_VERSION) or {}
            if result["dir"] != folder:  # It is a copy that the user has put aside.
                return None
            inputs = result.get("inputs") or {DATA_FINGERPRINT: result["data"]["fingerprint"]}
            return Trial(**result | {"config": result["settings"], "inputs": inputs})

        name = re.sub(r"_seed\d+(_fold\d+)?\+*$", "", folder)
        for checkpoint in self.checkpoints(folder):
            with contextlib.suppress(KeyError, TypeError, ValueError, FileNotFoundError):
                about = json.loads((checkpoint / "about" / "metadata").read_bytes())
                return Trial(name=name, dir=folder, config=about["config"])
        return None

    # The trials.

    def has_begun(self, trials: list[Trial]) -> bool:
        """Tell whether any of these trials has a folder yet, and so has saved something."""
        return any((self.path / trial.dir).exists() for trial in trials)

    def checkpoints(self, folder: str) -> list[epath.Path]:
        """List the checkpoints in a trial's folder, whole or not, in no order."""
        try:
            paths = list((self.path / folder / "checkpoints").iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [path for path in paths if path.name.isdecimal()]

    def result(self, trial: Trial) -> TrialResult | None:
        """Return a trial's result under its present name, or None if it has none that counts."""
        if trial.dir in self.incomplete:
            return None
        result = self._done_results.get(trial.dir) or self._read_result(trial.dir)
        if result is None:
            return None
        if result.status == "done" and not trial.members:  # An ensemble changes with more seeds.
            self._done_results[trial.dir] = result
        result.name, result.variant = trial.name, trial.variant  # A new axis renames trials.
        return result

    def _read_result(self, folder: str) -> TrialResult | None:
        """Read a trial's result file, and warn if it is damaged."""
        path = self.path / folder / RESULT
        if not path.exists():
            return None
        document = _read_json(path, RESULT_VERSION)
        try:
            return parse(TrialResult, document, path)
        except InputError:
            console.warn(f"{path} is damaged. The next launch makes it again.")
            return None

    def is_finished(self, trial: Trial, fraction: float = 1) -> bool:
        """Tell whether a trial needs no training to reach this fraction of its epochs.

        A failed trial is tried again, but a diverged one would only diverge again.
        """
        result = self.result(trial)
        if result is None:
            return False
        if result.pruned:
            return True
        if result.status == "stopped" and fraction < 1:
            return result.history[-1]["epoch"] >= trial.config.train.epochs_until(fraction)
        return result.status in ("done", "diverged")

    def store(self, trial: Trial, result: TrialResult) -> None:
        """Write a trial's result, with its identity, so that a lost plan can be rebuilt."""
        identity = trial.model_dump(include={"inputs", "code"})
        document = {"format_version": RESULT_VERSION} | result.model_dump() | identity
        write_atomic(self.path / trial.dir / RESULT, json.dumps(document, indent=1))
        self._done_results.pop(trial.dir, None)
        self.incomplete.discard(trial.dir)
        self.results_stored += 1

    def metric_sums(self, result: TrialResult) -> dict[str, GroupSums] | None:
        """Return a trial's per-group sums by metric, or None if they are missing or damaged."""
        path = self.path / result.dir / GROUP_SUMS
        is_cached = result.dir in self._metric_sums and not result.members
        if not is_cached and path.exists():
            try:
                self._metric_sums[result.dir] = unpack(path.read_bytes(), path)
            except InputError:  # A later release wrote it.
                raise
            except DAMAGED_NPZ:
                console.warn(f"{path} is damaged. The next launch makes it again.")
        return self._metric_sums.get(result.dir)

    def store_metric_sums(self, folder: str, metric_sums: dict[str, GroupSums]) -> None:
        """Write a trial's per-group sums, from which the report makes its intervals."""
        write_atomic(self.path / folder / GROUP_SUMS, pack(metric_sums))
        self._metric_sums.pop(folder, None)


def _remaining_rotation(stored: Manifest, kept: list[Trial], wanted: Manifest) -> dict[str, int]:
    """Return the stored rotation of the kept variants, unless they now run on all folds."""
    completed = variants_on_all_folds(wanted.trials)
    names = {trial.name for trial in kept if trial.variant_name not in completed}
    return {name: fold for name, fold in stored.rotation.items() if name in names}


def _remaining_rule(stored: Manifest, wanted: Manifest) -> StoppingRule | None:
    """Keep the rule of `--until` for the report, unless every variant now gets its most seeds."""
    first_name = wanted.trials[0].name
    seeds = {trial.place.seed for trial in wanted.trials if trial.name == first_name}
    return stored.until if stored.until and len(seeds) < stored.until.max_seeds else None


def _read_json(path: epath.Path, newest_version: int) -> dict[str, Any] | None:
    """Read a JSON object, or return None if the file is missing or damaged.

    A later release's file raises an `InputError`, so that it is never replaced.
    """
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, FileNotFoundError, NotADirectoryError):
        return None
    check_version(document, newest_version, path)
    return document if isinstance(document, dict) else None

"""A whole launch: plan, check, claim the workdir, train, report."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jax

from pvjax import console
from pvjax.errors import InputError
from pvjax.report.results import Results
from pvjax.sweep import preflight
from pvjax.sweep.experiment import Experiment, Settings
from pvjax.sweep.merge import merge
from pvjax.sweep.plan import Planned, plan, select
from pvjax.sweep.runner import Runner
from pvjax.sweep.workdir import Manifest, Workdir
from pvjax.tasks.registry import TASKS
from pvjax.train.mesh import is_writer, on_any_host
from pvjax.train.preemption import stop_on_signals


@dataclass(frozen=True)
class Sweep:
    experiment: Experiment
    scale: Literal["quick", "medium", "paper"]
    overrides: Settings
    only: Sequence[str] = ()
    shard: str | None = None

    def dry_run(self) -> list[dict[str, Any]]:
        """A row for each trial. No data is prepared, and nothing is written."""
        trials, chosen = self._plan()
        rows = {trial.name: trial for trial in chosen}
        costs = {name: preflight.estimate(trial, trials) for name, trial in rows.items()}
        return [costs[t.name] | {"seed": t.config.seed, "dir": t.dir} for t in chosen]

    def run(self, workdir: str | None, profile: bool = False) -> tuple[Results | None, bool]:
        """The workdir's results (None on all hosts but one), and whether nothing went wrong."""
        trials, chosen = self._plan()
        variants = {trial.name: trial for trial in trials if not trial.members}
        for trial in variants.values():
            preflight.check(trial, trials)
            preflight.check_devices(trial.config)
        data = {name: TASKS[t.config.task](t.config).summary() for name, t in variants.items()}
        dataset = " + ".join(dict.fromkeys(summary["name"] for summary in data.values()))
        folder = Workdir(workdir or self._default_workdir(dataset))
        _keep_out_of_the_data(folder, variants.values())

        manifest = Manifest(
            experiment=self.experiment.name,
            dataset=dataset,
            scale=self.scale,
            fingerprints={name: summary["fingerprint"] for name, summary in data.items()},
            trials=trials,
            **self.experiment.model_dump(
                include={"description", "reference", "deployment_score", "published"}
            ),
        )
        folder.admit(manifest)
        if is_writer():
            folder.record(manifest)
            console.say(
                f"{self.experiment.name} on {dataset}: {len(chosen)} trials in {folder.path}"
            )
        on_any_host(False)

        tracing = _trace(folder) if profile else contextlib.nullcontext()
        with stop_on_signals() as stop, tracing:
            Runner(folder, trials, stop).run(chosen)
        if not is_writer():
            return None, True
        results = merge(folder)
        console.say(f"Report: {folder.path / 'report.html'}")
        ours = [result for trial in chosen if (result := folder.result(trial))]
        skipped = any(summary["skipped"] for summary in data.values())
        return results, not skipped and all(result.status == "done" for result in ours)

    def _plan(self) -> tuple[list[Planned], list[Planned]]:
        for task in TASKS.values():
            task.forget()
        trials = plan(self.experiment, self.overrides)
        for key in self.overrides.keys() & self.experiment.grid.keys():
            console.warn(f"--set {key} overrides the grid, whose trials now all share that value.")
        return trials, select(trials, self.only, self.shard)

    def _default_workdir(self, dataset: str) -> str:
        words = [self.experiment.name, dataset.replace(" ", "")]
        return str(Path("runs", "-".join(words + [self.scale] * (self.scale != "quick"))))


def _keep_out_of_the_data(workdir: Workdir, trials: Any) -> None:
    for source in {trial.config.data.source for trial in trials}:
        folder = Path(source).expanduser()
        if folder.is_dir() and Path(str(workdir.path)).resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{workdir.path} lies in the data {source}. Give another --workdir.")


def _trace(workdir: Workdir) -> Any:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    return jax.profiler.trace(str(workdir.path / "profile"), profiler_options=options)

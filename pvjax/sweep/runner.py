"""Run trials until all have ended: in stacks, and stacks side by side."""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
from etils import epath

from pvjax import console
from pvjax.config import plugins
from pvjax.errors import InputError, TransientError
from pvjax.report.terminal import print_results
from pvjax.storage.files import OUT_OF_ROOM
from pvjax.storage.lease import Check, lease
from pvjax.sweep.merge import merge
from pvjax.sweep.meter import Meter
from pvjax.sweep.plan import Trial, needed, needs, one_of_each
from pvjax.sweep.record import open_task, record_ensemble, record_failure, record_outcome
from pvjax.sweep.schedule import Stack, schedule
from pvjax.sweep.upkeep import keep_the_best
from pvjax.sweep.workdir import Workdir
from pvjax.train.checkpoints import Checkpoints
from pvjax.train.feature_cache.task import CachedTask, fill_caches, train_cached
from pvjax.train.mesh import Devices, in_order, is_writer, on_any_host
from pvjax.train.progress import Metrics
from pvjax.train.trainer import Control, Stopped, train

Callback = Callable[[Trial, int, Metrics], object]


class Runner:
    def __init__(
        self,
        workdir: Workdir,
        plan: list[Trial],
        stop: threading.Event,
        callbacks: Sequence[Callback] = (),
        fraction: float = 1,
    ) -> None:
        """With a `fraction` under 1, trials pause after that fraction of their epochs."""
        self._workdir, self._plan, self._stop, self._fraction = workdir, plan, stop, fraction
        self._callbacks, self._calling, self._opening = (
            callbacks,
            threading.Lock(),
            threading.Lock(),
        )
        self._next_merge = 0.0
        self._cause: Exception | None = None
        self._stack_of: dict[str, Stack] = {}

    def run(self, chosen: list[Trial]) -> None:
        ended = (self._workdir.is_finished(trial, self._fraction) for trial in chosen)
        [any_left] = on_any_host(not all(ended))
        left = [trial for trial in chosen if any_left and not self._is_finished(trial)]
        if len(left) < len(chosen):
            console.say(f"{len(chosen) - len(left)} of {len(chosen)} trials have already ended.")
        if left:
            self._fill_caches(left)
            self._meter = Meter(len(chosen) - len(left), len(chosen))
            with self._meter.bars:
                self._run_all(chosen, left)
        if is_writer():
            self._join_ensembles()

    def _fill_caches(self, trials: list[Trial]) -> None:
        """For all variants at once. A trunk that another trial has to train first comes later."""
        ready = (
            t for t in one_of_each(trials).values() if t.config.train.views and not needed([t])
        )
        tasks = [CachedTask(open_task(self._workdir, trial, self._plan)) for trial in ready]
        fill_caches(tasks, self._stop)

    def _run_all(self, chosen: list[Trial], trials: list[Trial]) -> None:
        """A stack that another launch holds is passed over at first, and waited for at the end.

        Stacks are cut from all that is `chosen`, so that a resumed sweep finds the same ones.
        """
        parts, stacks = schedule(chosen, self._plan, in_order(jax.devices()))
        self._stack_of = {trial.dir: stack for stack in stacks for trial in stack}
        left = {trial.dir for trial in trials}
        stacks = [stack for stack in stacks if any(trial.dir in left for trial in stack)]
        workers, idle = min(len(parts), len(stacks)), queue.SimpleQueue[Devices]()
        for part in parts[:workers]:
            idle.put(part)

        def work(stack: Stack) -> None:
            devices = idle.get()
            try:
                self._attempt(stack, devices)
            except Exception as error:
                self._cause = self._cause or error
                self._stop.set()
                raise
            finally:
                idle.put(devices)

        first_seed = [trial for trial in trials if trial.config.seed == trials[0].config.seed]
        early_table = len(first_seed) < len(trials) and self._fraction == 1
        with ThreadPoolExecutor(workers, "trial") as pool:
            # A lone worker is the main thread, the only one that keeps large blocks of memory.
            each: Callable = pool.map if workers > 1 else map
            try:
                for _ in each(work, stacks):
                    if early_table and is_writer() and all(map(self._workdir.result, first_seed)):
                        print_results(merge(self._workdir), console.stderr)
                        early_table = False
                for trial in trials:
                    result = self._workdir.result(trial) if is_writer() else None
                    if on_any_host(is_writer() and (not result or result.status == "stopped"))[0]:
                        self._wait_for(trial, parts[0])
            except BaseException:
                self._stop.set()
                if self._cause:  # The other threads have only stopped because of it.
                    raise self._cause from self._cause.__cause__
                raise

    def _attempt(self, stack: Stack, devices: Devices) -> bool:
        """Train those of the stack that have not ended. False if another launch holds any."""
        if on_any_host(self._stop.is_set())[0]:
            raise Stopped
        stack = [trial for trial in stack if not self._is_finished(trial)]
        for trial in stack:
            for earlier in needs(self._plan, trial).values():
                self._wait_for(earlier, devices)
        with contextlib.ExitStack() as leases:
            # All launches take them in one order, and stop at the first refusal: one gets all.
            asked = (leases.enter_context(lease(self._lock_of(t))) for t in stack if is_writer())
            checks = list(filter(None, itertools.takewhile(bool, asked)))
            if on_any_host(is_writer() and len(checks) < len(stack))[0]:
                return False
            if free := [trial for trial in stack if not self._is_finished(trial)]:
                self._train(free, devices, checks)
        return True

    def _wait_for(self, trial: Trial, devices: Devices) -> None:
        stack = self._stack_of.get(trial.dir, [trial])
        if self._is_finished(trial) or self._attempt(stack, devices):
            return
        console.say(f"Waiting for {trial.dir}, which is being trained elsewhere.")
        while not self._attempt(stack, devices):
            time.sleep(1)

    def _train(self, stack: Stack, devices: Devices, lease_checks: list[Check]) -> None:
        trials = {self._workdir.path / trial.dir: trial for trial in stack}
        with self._opening:
            tasks = {path: open_task(self._workdir, t, self._plan) for path, t in trials.items()}

        def on_step(step: int, steps: int) -> None:
            for check in lease_checks:
                check()
            show(step, steps)

        def on_metrics(folder: epath.Path, step: int, metrics: Metrics) -> None:
            named = (
                plugins.function(f, "run.callbacks") for f in trials[folder].config.run.callbacks
            )
            with self._calling:  # Trials train in threads, and a logger need not allow for that.
                for callback in (*self._callbacks, *named) if is_writer() else ():
                    callback(trials[folder], step, dict(metrics))

        control = Control(self._stop, on_step, on_metrics, self._fraction)
        try:
            for task in tasks.values():
                task.refuse_leaks()
            with self._meter.stack([trial.dir for trial in stack]) as show:
                trainer = train_cached if stack[0].config.train.views else train
                outcomes = trainer(tasks, control, devices)
            for folder, outcome in outcomes.items() if is_writer() else ():
                for check in lease_checks:
                    check()
                record_outcome(self._workdir, trials[folder], tasks[folder], outcome)
                if outcome.predictions:
                    Checkpoints.of(folder, tasks[folder]).keep_only_the_last()
        except Exception as error:
            if _ends_the_sweep(error):
                raise
            for folder, trial in trials.items():
                record_failure(self._workdir, trial, tasks[folder], error)
        if is_writer():
            self._announce(stack)
            self._tidy(stack)

    def _lock_of(self, trial: Trial) -> epath.Path:
        return self._workdir.path / ".locks" / trial.dir

    def _is_finished(self, trial: Trial) -> bool:
        return on_any_host(is_writer() and self._workdir.is_finished(trial, self._fraction))[0]

    def _announce(self, stack: list[Trial]) -> None:
        for result in filter(None, map(self._workdir.result, stack)):
            if result.status == "done":
                name, value = next(iter(result.validation.items()))
                took = f"{result.train_seconds:.0f} s, {result.images_per_second:,.0f} images/s"
                shown = f"{value:.4g}" if name in result.losses else f"{value:.1%}"
                self._meter.say(f"{result.dir}: validation {name} {shown} ({took})")
            elif result.status == "stopped":
                self._meter.say(f"{result.dir} has paused")
            else:
                self._meter.say(f"warning: {result.dir} {result.status}. {result.error}")
        if (began := time.monotonic()) >= self._next_merge:  # At most a tenth of the time.
            merge(self._workdir, page=False)
            self._next_merge = began + 10 * (time.monotonic() - began)

    def _tidy(self, stack: Stack) -> None:
        """Only a variant that has just ended can change which are the best."""
        names = {trial.variant or trial.name for trial in stack}
        others = (t for t in self._plan if (t.variant or t.name) in names)
        if stack[0].config.run.keep == "best" and all(map(self._workdir.is_finished, others)):
            keep_the_best(self._workdir, self._plan)

    def _join_ensembles(self) -> None:
        with self._workdir.lock():
            planned = {trial.dir: trial for trial in self._workdir.manifest().trials}
            for trial in planned.values():
                results = (self._workdir.result(planned[member]) for member in trial.members)
                done = [result for result in results if result and result.status == "done"]
                stored = self._workdir.result(trial) if done else None
                if len(done) == len(trial.members) > 0 and (
                    not stored or {*stored.members} != {*trial.members}
                ):
                    record_ensemble(self._workdir, trial, done)


def _ends_the_sweep(error: Exception) -> bool:
    """Hosts cannot agree on going on after one of them has failed."""
    full = isinstance(error, OSError) and error.errno in OUT_OF_ROOM
    return (
        full or isinstance(error, Stopped | InputError | TransientError) or jax.process_count() > 1
    )

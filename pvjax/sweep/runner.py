"""Train a sweep's trials until all have ended, stack by stack, and store their results.

On a CPU, several workers each train a stack. On accelerators the host keeps the devices busy: it
compiles the next stack while one trains, and writes results while the next one trains.
"""

import contextlib
import functools
import math
import queue
import threading
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import jax
from etils import epath

from pvjax import console
from pvjax.config import plugins
from pvjax.errors import InputError, TransientError, causes
from pvjax.report.terminal import print_results
from pvjax.storage.files import OUT_OF_ROOM
from pvjax.storage.lease import Check, lease
from pvjax.sweep.autotune import choose_batching, is_timed, known_batching
from pvjax.sweep.merge import gather
from pvjax.sweep.meter import Meter
from pvjax.sweep.plan import Trial, needed, needs, one_of_each
from pvjax.sweep.record import open_task, record_ensemble, record_failure, record_outcome
from pvjax.sweep.schedule import Schedule, Stack, schedule
from pvjax.sweep.upkeep import keep_the_best
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.task import Task
from pvjax.train.checkpoints import Checkpoints
from pvjax.train.feature_cache.task import CachedTask, as_trained, fill_caches
from pvjax.train.mesh import Devices, in_order, is_accelerator, is_writer, on_any_host
from pvjax.train.program import Layout, Program
from pvjax.train.progress import Metrics
from pvjax.train.trainer import Control, Outcome, Stopped, train
from pvjax.weights.model_file import FILE_NAME

Callback = Callable[[Trial, int, Metrics], object]
"""A user's function, called as `(trial, step, metrics)` with each row of a trial's curves."""


class Runner:
    """Trains trials of one sweep. Other launches may be at work in the same workdir.

    Args:
        workdir: The sweep's folder.
        plan: All trials of the sweep.
        stop: Once it is set, the running trials are saved and `run` raises `Stopped`.
        callbacks: Called with each row of each trial's curves, besides those of `run.callbacks`.
        fraction: If it is under 1, trials pause after this fraction of their epochs.
    """

    def __init__(
        self,
        workdir: Workdir,
        plan: list[Trial],
        stop: threading.Event,
        callbacks: Sequence[Callback] = (),
        fraction: float = 1,
    ) -> None:
        self._workdir, self._plan, self._stop, self._fraction = workdir, plan, stop, fraction
        self._callbacks = callbacks
        self._callback_lock = threading.Lock()
        self._opening_lock = threading.Lock()
        self._first_error: Exception | None = None
        self._stack_of: dict[str, Stack] = {}
        self._unstarted: list[Stack] = []
        self._taken_here: set[str] = set()
        self._max_stack_sizes: dict[Hashable, int] = {}
        self._writer = ThreadPoolExecutor(1, "results")
        self._writing: set[Future[None]] = set()

    def run(self, chosen: list[Trial]) -> None:
        """Train the chosen trials that have not ended yet, and then make any ensembles.

        Raises:
            Stopped: `stop` was set.
        """
        ended = (self._workdir.is_finished(trial, self._fraction) for trial in chosen)
        [any_left] = on_any_host(not all(ended))
        left = self._unfinished(chosen) if any_left else []
        if len(left) < len(chosen):
            state = "ended" if self._fraction == 1 else "through this round"
            console.say(f"Already {state}: {len(chosen) - len(left)} of {_trials(len(chosen))}.")
        if left:
            self._fill_feature_caches(left)
            # Stacks are cut from all that is chosen, so that a resumed sweep finds the same ones.
            planned = schedule(chosen, self._plan, in_order(jax.devices()), self._open_task)
            self._meter = Meter(len(chosen) - len(left), len(chosen))
            with self._meter.bars, self._writer:
                self._run_schedule(planned, left)
        if is_writer():
            self._make_ensembles()

    def _fill_feature_caches(self, trials: list[Trial]) -> None:
        """Fill all variants' feature caches in one pass, except those that need a `@variant`."""
        tasks = []
        for trial in one_of_each(trials).values():
            if trial.config.train.views and not needed([trial]):
                tasks.append(CachedTask(self._open_task(trial)))
        fill_caches(tasks, self._stop)

    def _run_schedule(self, planned: Schedule, left: list[Trial]) -> None:
        """Train each stack that holds a trial of `left`, or wait while another launch does."""
        self._stack_of = {trial.dir: stack for stack in planned.stacks for trial in stack.trials}
        unfinished = {self._stack_of[trial.dir] for trial in left}
        stacks = [stack for stack in planned.stacks if stack in unfinished]
        self._unstarted = list(stacks)

        workers = min(len(planned.workers), len(stacks))
        free_devices = queue.SimpleQueue[Devices]()
        for devices in planned.workers[:workers]:
            free_devices.put(devices)

        def work(stack: Stack) -> None:
            devices = free_devices.get()
            try:
                self._unstarted.remove(stack)
                self._stopping_on_error(functools.partial(self._try_stack, stack, devices))
            finally:
                free_devices.put(devices)

        # A sweep of several seeds prints a table as soon as its first seed is complete.
        first_seed = [trial for trial in left if trial.config.seed == left[0].config.seed]
        owes_early_table = is_writer() and len(first_seed) < len(left) and self._fraction == 1
        with ThreadPoolExecutor(workers, "trial") as pool:
            # A lone worker is the main thread, the only one that keeps large blocks of memory.
            for_each: Callable = pool.map if workers > 1 else map
            try:
                for _ in for_each(work, stacks):
                    more_to_come = bool(self._unstarted)
                    if owes_early_table and more_to_come and self._have_results(first_seed):
                        print_results(gather(self._workdir), console.stderr)
                        owes_early_table = False
                self._wait_for_writes()

                # Stacks that another launch held were skipped. A failed trial is not tried again.
                for trial in left:
                    result = self._workdir.result(trial) if is_writer() else None
                    may_be_elsewhere = not result or result.status == "stopped"
                    if on_any_host(is_writer() and may_be_elsewhere)[0]:
                        self._wait_for(trial, planned.workers[0])
            except BaseException:
                self._stop.set()
                if self._first_error:  # The other threads have only stopped because of it.
                    raise self._first_error from self._first_error.__cause__
                raise

    def _stopping_on_error(self, function: Callable[[], object]) -> None:
        """Call a function. If it fails, keep its error and tell all threads to save and stop."""
        try:
            function()
        except Exception as error:
            if self._first_error is None or isinstance(self._first_error, Stopped):
                self._first_error = error  # A failed save matters more than the stop that began it.
            self._stop.set()
            raise

    def _try_stack(self, stack: Stack, devices: Devices) -> bool:
        """Train the stack's unfinished trials. Returns False if another launch holds any."""
        if on_any_host(self._stop.is_set())[0]:
            raise Stopped
        trials = self._unfinished(stack.trials)

        # Wait for each `@variant` only once, since waiting for a failed trial trains it again.
        dependencies: dict[str, Trial] = {}
        for trial in trials:
            for earlier in needs(self._plan, trial).values():
                dependencies[earlier.dir] = earlier
        for earlier in dependencies.values():
            self._wait_for(earlier, devices)

        with contextlib.ExitStack() as leases:
            # All launches take the leases in one order and stop at the first refusal, so that one
            # of them gets all.
            checks: list[Check] = []
            for trial in trials if is_writer() else ():
                check = leases.enter_context(lease(self._workdir.path / ".locks" / trial.dir))
                if check is None:
                    break
                checks.append(check)
            if on_any_host(is_writer() and len(checks) < len(trials))[0]:
                return False
            self._taken_here.update(trial.dir for trial in trials)
            trials = self._unfinished(trials)  # Another launch may have ended some by now.
            trials = [trial for trial in trials if not self._fail_if_source_failed(trial)]
            if trials:
                self._train_and_record(replace(stack, trials=trials), devices, leases, checks)
        return True

    def _fail_if_source_failed(self, trial: Trial) -> bool:
        """Record a trial as failed, and return True, if a `@variant` of its has left no model."""
        for reference, source in needs(self._plan, trial).items():
            result = self._workdir.result(source) if is_writer() else None
            if not on_any_host(result is not None and result.status != "done")[0]:
                continue
            if result:  # This is the writing host.
                error = InputError(f"{reference} has no model, as {source.dir} {result.status}")
                record_failure(self._workdir, trial, self._open_task(trial), error)
                self._announce([trial])
            return True
        return False

    def _wait_for(self, trial: Trial, devices: Devices) -> None:
        """Train a trial's stack now if it has not ended, or wait while someone else trains it."""
        self._wait_for_writes()
        stack = self._stack_of.get(trial.dir)
        if self._unfinished([trial]):
            stack = stack or schedule([trial], self._plan, devices).stacks[0]
            has_said_so = False
            while not self._try_stack(stack, devices):
                time.sleep(1)  # By now, a thread of this launch has noted the leases that it took.
                if not has_said_so and trial.dir not in self._taken_here:
                    console.say(f"Waiting for {trial.dir}, which is being trained elsewhere.")
                    has_said_so = True
        self._wait_for_writes()

    def _train_and_record(
        self, stack: Stack, devices: Devices, leases: contextlib.ExitStack, checks: list[Check]
    ) -> None:
        """Train a stack, store its results, and then release its leases.

        On an accelerator, the background thread does the last two after this has returned.
        `checks` holds a function for each lease, which raises if that lease has been lost.
        """
        trials = {self._workdir.path / trial.dir: trial for trial in stack.trials}
        tasks = {folder: self._open_task(trial) for folder, trial in trials.items()}
        keeps_device_busy = is_accelerator(devices[0])
        should_compile_next = keeps_device_busy and jax.process_count() == 1

        def on_step(step: int, steps: int) -> None:
            nonlocal should_compile_next
            for check in checks:
                check()
            show_progress(step, steps)
            if should_compile_next:
                should_compile_next = False
                self._writing.add(self._writer.submit(self._compile_next_stack, devices))

        def on_metrics(folder: epath.Path, step: int, metrics: Metrics) -> None:
            self._call_callbacks(trials[folder], step, metrics)

        pending_saves = leases.enter_context(contextlib.ExitStack())
        control = Control(self._stop, on_step, on_metrics, self._fraction, pending_saves)
        with self._meter.stack([trial.dir for trial in stack.trials]) as show_progress:
            outcomes = self._train_within_memory(stack, tasks, control, stack.layout(devices))

        def record(leases: contextlib.ExitStack) -> None:
            with leases:
                save_error = _error_of(pending_saves.close)
                if is_writer():
                    for folder, outcome in outcomes.items():
                        for check in checks:
                            check()
                        self._record(trials[folder], tasks[folder], save_error or outcome)
                    self._announce(stack.trials)
                    self._drop_unwanted_weights(stack.trials)

        self._wait_for_writes()  # One stack at a time, or results would pile up in memory.
        recording = functools.partial(record, leases.pop_all())
        if keeps_device_busy:
            self._writing.add(self._writer.submit(self._stopping_on_error, recording))
        else:
            recording()

    def _train_within_memory(
        self, stack: Stack, tasks: Mapping[epath.Path, Task], control: Control, layout: Layout
    ) -> dict[epath.Path, Outcome | Exception]:
        """Train a stack, in halves if memory runs out. A trial that fails gets its error."""
        outcomes: dict[epath.Path, Outcome | Exception] = {}
        while waiting := [folder for folder in tasks if folder not in outcomes]:
            folders = waiting
            if max_size := self._max_stack_sizes.get(stack.family):
                folders = waiting[:max_size]
                layout = replace(layout, usual_size=min(layout.usual_size, max_size))
            try:
                outcomes |= self._train(stack, {f: tasks[f] for f in folders}, control, layout)
            except Exception as error:
                if _ends_the_sweep(error):
                    raise
                slots = max(len(folders), layout.usual_size)
                if _is_out_of_memory(error) and _halving_saves_memory(slots, layout):
                    if control.pending_saves is not None:
                        control.pending_saves.close()  # The halves resume from these checkpoints.
                    half = self._max_stack_sizes[stack.family] = math.ceil(len(folders) / 2)
                    console.warn(
                        f"a stack of {_trials(len(folders))} ran out of memory, and goes on in "
                        f"stacks of {half}. Set run.stack = {half} to start with those."
                    )
                else:
                    outcomes |= dict.fromkeys(folders, error)
        return outcomes

    def _train(
        self, stack: Stack, tasks: Mapping[epath.Path, Task], control: Control, layout: Layout
    ) -> dict[epath.Path, Outcome]:
        """Train trials together, on the cached outputs of their frozen trunk if they have one."""
        for task in tasks.values():
            task.refuse_leaks()
        trained = {folder: as_trained(task) for folder, task in tasks.items()}
        fill_caches([task for task in trained.values() if isinstance(task, CachedTask)], self._stop)

        later = [other for other in self._unstarted if other.family == stack.family]
        trials_left = len(tasks) + sum(len(other.trials) for other in later)
        layout = choose_batching(self._workdir, list(trained.values()), layout, trials_left)
        return train(trained, control, layout)

    def _compile_next_stack(self, devices: Devices) -> None:
        """Begin to compile the next stack's program. Errors are left for that stack to meet."""
        with contextlib.suppress(Exception):
            stack = self._unstarted[0]
            trials = self._unfinished(stack.trials)
            if needed(trials) or stack.family in self._max_stack_sizes:
                return
            tasks = [as_trained(self._open_task(trial)) for trial in trials]
            layout = replace(stack, trials=trials).layout(devices)
            program = Program.of(tasks, layout)
            if is_timed(program, tasks[0]):
                batching = known_batching(self._workdir, program, tasks[0])
                program = Program.of(tasks, replace(layout, batching=batching))
            program.start_compiling()

    def _record(self, trial: Trial, task: Task, outcome: Outcome | Exception) -> None:
        """Store one trial's result, or its failure."""

        def store(outcome: Outcome) -> None:
            if outcome.predictions:  # A cached trunk's weights go back in for the model file.
                outcome = replace(outcome, variables=as_trained(task).whole(outcome.variables))
            record_outcome(self._workdir, trial, task, outcome)
            if outcome.predictions:
                Checkpoints.of(self._workdir.path / trial.dir, task).keep_only_the_last()

        if isinstance(outcome, Exception):
            error: Exception | None = outcome
        else:
            error = outcome.error or _error_of(functools.partial(store, outcome))
        if error:
            record_failure(self._workdir, trial, task, error)

    def _wait_for_writes(self) -> None:
        """Return once the background thread has nothing left to do, or raise its error."""
        for future in list(self._writing):
            future.result()
            self._writing.discard(future)  # In place, as other workers may be adding theirs.

    def _open_task(self, trial: Trial) -> Task:
        with self._opening_lock:
            return open_task(self._workdir, trial, self._plan)

    def _unfinished(self, trials: list[Trial]) -> list[Trial]:
        """Return the trials that the writing host sees as not ended. All hosts must call it."""
        if not trials:
            return []
        ended = [is_writer() and self._workdir.is_finished(t, self._fraction) for t in trials]
        ended = on_any_host(*ended)
        return [trial for trial, has_ended in zip(trials, ended, strict=True) if not has_ended]

    def _have_results(self, trials: list[Trial]) -> bool:
        return all(self._workdir.result(trial) for trial in trials)

    def _call_callbacks(self, trial: Trial, step: int, metrics: Metrics) -> None:
        if not is_writer():
            return
        named = [plugins.function(name, "run.callbacks") for name in trial.config.run.callbacks]
        with self._callback_lock:  # Trials train in threads, and a logger need not allow for that.
            for callback in (*self._callbacks, *named):
                callback(trial, step, dict(metrics))

    def _announce(self, trials: list[Trial]) -> None:
        """Print a line for each of these ended trials."""
        for result in filter(None, map(self._workdir.result, trials)):
            if result.status == "done":
                name, value = next(iter(result.validation.items()))
                shown = f"{value:.4g}" if name in result.losses else f"{value:.1%}"
                throughput = f"{result.images_per_second:,.0f} training images/s"
                speed = f"{result.train_seconds:.0f} s, {throughput}"
                self._meter.say(f"{result.dir}: validation {name} {shown} ({speed})")
            elif result.pruned:
                self._meter.say(f"{result.dir} was pruned")
            elif result.status == "stopped":
                self._meter.say(f"{result.dir} has paused")
            else:
                self._meter.say(f"warning: {result.dir} {result.status}. {result.error}")

    def _drop_unwanted_weights(self, trials: list[Trial]) -> None:
        """Apply `run.keep = "best"`, if these trials were the last of their variants to end."""
        if trials[0].config.run.keep != "best":
            return
        variants = {trial.variant or trial.name for trial in trials}
        of_variants = (t for t in self._plan if (t.variant or t.name) in variants)
        if all(map(self._workdir.is_finished, of_variants)):
            keep_the_best(self._workdir, self._plan)

    def _make_ensembles(self) -> None:
        """Record each ensemble whose members are all done, unless its result is up to date."""
        with self._workdir.lock():
            planned = {trial.dir: trial for trial in self._workdir.manifest().trials}
            for trial in planned.values():
                results = [self._workdir.result(planned[member]) for member in trial.members]
                done = [result for result in results if result and result.status == "done"]
                if not done or len(done) < len(trial.members):
                    continue
                # `run.keep` may have deleted a member that `--only` or `--shard` leaves untrained.
                models = [self._workdir.path / member / FILE_NAME for member in trial.members]
                if not all(model.exists() for model in models):
                    continue
                stored = self._workdir.result(trial)
                if not stored or set(stored.members) != set(trial.members):
                    record_ensemble(self._workdir, trial, done)


def _error_of(function: Callable[[], object]) -> Exception | None:
    """Call a function and return its error, or None. An error that ends the sweep is raised."""
    try:
        function()
    except Exception as error:
        if _ends_the_sweep(error):
            raise
        return error
    return None


def _ends_the_sweep(error: Exception) -> bool:
    """Tell whether an error must end the whole sweep, and not only the trials that met it.

    With several hosts every error does, as they cannot agree to go on after one has failed.
    """
    disk_is_full = isinstance(error, OSError) and error.errno in OUT_OF_ROOM
    concerns_all = isinstance(error, Stopped | InputError | TransientError)
    return disk_is_full or concerns_all or jax.process_count() > 1


def _is_out_of_memory(error: Exception) -> bool:
    """Tell whether XLA found no room for a program or its arrays."""
    return any("RESOURCE_EXHAUSTED" in str(cause) for cause in causes(error))


def _halving_saves_memory(trials: int, layout: Layout) -> bool:
    """Tell whether a stack of half as many trials would need less memory on each device.

    It would not if each trial already has a fixed number of devices to itself.
    """
    if layout.devices_per_trial is None:
        return trials > 1
    return trials * layout.devices_per_trial > len(layout.devices)


def _trials(count: int) -> str:
    return console.count(count, "trial")

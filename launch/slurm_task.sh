#!/usr/bin/env bash
# One task of the array that slurm.py submits: slurm_task.sh SHARDS PYTHON ARGUMENT...
#
# USR1 warns of the time limit: the sweep saves, and the task queues itself again. TERM comes from
# preemption, where Slurm does the requeueing, or from scancel, where nobody should.
set -u
shards=$1 python=$2
shift 2

# A task that was given a GPU must not train on the CPU.
if [[ ${SLURM_JOB_GPUS:-} ]]; then
  export JAX_PLATFORMS=${JAX_PLATFORMS:-cuda}
fi

out_of_time='' stopped='' child=''
trap 'out_of_time=yes stopped=yes waiting=yes; kill -TERM "$child"' USR1
trap 'out_of_time="" stopped=yes waiting=yes; kill -TERM "$child"' TERM

run() {
  "$@" &
  child=$! waiting=yes
  while [[ $waiting ]]; do # A signal ends `wait` early, while the sweep is still saving.
    waiting=''
    wait "$child"
    code=$?
  done
}

for pause in 10 30 60 ''; do # 75 is a transient error.
  run "$python" -m pvjax.launch "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards"
  [[ $code == 75 && $pause && ! $stopped ]] || break
  run sleep "$pause"
  [[ $stopped ]] && code=143 && break
done

if [[ $out_of_time && ($code == 143 || $code == 75) ]]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$code"

#!/usr/bin/env bash
# One task of the array that slurm.py submits: slurm_task.sh SHARDS PYTHON ARGUMENT...
#
# USR1 warns of the time limit: the sweep saves, and the task queues itself again. TERM comes from
# preemption, where Slurm does the requeueing, or from scancel, where nobody should.
set -u
shards=$1 python=$2
shift 2

out_of_time='' waiting=yes
"$python" -m pvjax.launch "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" &
sweep=$!
trap 'out_of_time=yes waiting=yes; kill -TERM "$sweep"' USR1
trap 'out_of_time="" waiting=yes; kill -TERM "$sweep"' TERM

while [[ $waiting ]]; do # A signal ends `wait` early, while the sweep is still saving.
  waiting=''
  wait "$sweep"
  code=$?
done

if [[ $out_of_time && $code == 143 ]]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$code"

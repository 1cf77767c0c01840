#!/usr/bin/env bash
# Runs on every host of the slice that tpu.py requests: tpu_host.sh WHEEL ARGUMENT...
#
# gcloud repeats this command when its connection drops. So the sweep starts once, apart from the
# connection, and each call follows its log to the end.
set -u

# uv brings the Python that constraints.txt is for, whichever one the TPU's image has.
install_wheel() {
  python3 -m pip install --quiet --target tools uv &&
    tools/bin/uv venv --python 3.11 venv &&
    tools/bin/uv pip install --python venv/bin/python --constraint constraints.txt "./$1[tpu]" gcsfs
}

sweep() {
  install_wheel "$1" || return 2
  venv/bin/python -u -m pvjax.launch "${@:2}"
}

if [[ ! -e sweep.pid ]]; then
  : >sweep.log
  (
    trap '' HUP
    sweep "$@"
    echo $? >sweep.code
  ) </dev/null >>sweep.log 2>&1 &
  echo $! >sweep.pid
fi
tail --lines=+1 --follow --sleep-interval=0.2 --pid="$(<sweep.pid)" sweep.log

# gcloud exits with 1 and 2 for reasons of its own, so the sweep's travel as 101 and 102.
case $(cat sweep.code 2>/dev/null) in
  0) exit 0 ;;
  1) exit 101 ;;
  2) exit 102 ;;
  *) exit 143 ;;
esac

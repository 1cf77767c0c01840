#!/usr/bin/env bash
# Runs on every host of the slice that tpu.py requests: tpu_host.sh WHEEL ARGUMENT...
#
# gcloud repeats this command when its connection drops. So the sweep starts once, apart from the
# connection, and each call follows its log to the end. gcloud's own exit code proves nothing, so
# tpu.py goes by the two lines that this prints.
set -u
echo "pvjax host: reached"

# uv brings the Python that constraints.txt is for, whichever one the TPU's image has.
install_wheels() {
  local wheel others=()
  for wheel in ./*.whl; do
    [[ $wheel == "./$1" ]] || others+=("$wheel")
  done
  python3 -m pip install --quiet --upgrade --target tools uv &&
    tools/bin/uv venv --allow-existing --python 3.11 venv &&
    tools/bin/uv pip install --python venv/bin/python --constraint constraints.txt \
      "./$1[tpu]" gcsfs "${others[@]}"
}

sweep() {
  local pause
  for pause in 10 30 60 ''; do
    install_wheels "$1" && break
    [[ $pause ]] || return 75
    sleep "$pause"
  done
  JAX_PLATFORMS=tpu,cpu venv/bin/python -u -m pvjax.launch "${@:2}"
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

code=$(cat sweep.code 2>/dev/null) || code=143
echo "pvjax host: the sweep ended with code $code."
# gcloud exits with 1 and 2 for reasons of its own, so the sweep's travel as 101 and 102.
exit $((code == 1 || code == 2 ? 100 + code : code))

# From the checkout's root:
#   docker build --file launch/Dockerfile --build-arg ACCELERATOR=cuda --tag IMAGE .
FROM python:3.11-slim

# cuda or tpu. JAX's wheels bring the CUDA and TPU libraries; the node brings the driver.
ARG ACCELERATOR=cuda

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[${ACCELERATOR}]" gcsfs

ENV PVJAX_CACHE=/tmp/pvjax PYTHONUNBUFFERED=1
WORKDIR /job

# No shell in between, so that SIGTERM reaches the sweep.
ENTRYPOINT ["python", "-m", "pvjax.launch"]

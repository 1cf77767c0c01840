# From the checkout's root:
#   docker build --file launch/Dockerfile --build-arg ACCELERATOR=cuda --tag IMAGE .
# To bring your own models along, add: --build-context packages=FOLDER
FROM scratch AS packages

FROM python:3.11-slim

# cuda or tpu. JAX's wheels bring the CUDA and TPU libraries; the node brings the driver.
ARG ACCELERATOR=cuda

COPY . /src
RUN pip install --no-cache-dir --retries 10 --constraint /src/constraints.txt \
    "/src[${ACCELERATOR}]" gcsfs

# Wheels are installed, with what they depend on. Modules and packages are imported where they lie.
COPY --from=packages / /packages/
RUN find /packages -maxdepth 1 -name '*.whl' -exec \
    pip install --no-cache-dir --constraint /src/constraints.txt {} +

# GKE's GPU nodes mount the driver in /usr/local/nvidia.
ENV PVJAX_CACHE=/tmp/pvjax PYTHONUNBUFFERED=1 PYTHONPATH=/packages \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64
WORKDIR /job

# No shell in between, so that SIGTERM reaches the sweep.
ENTRYPOINT ["python", "-m", "pvjax.launch"]

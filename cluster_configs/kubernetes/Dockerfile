# From the top of the checkout, with the Python version that your client has:
#   docker build -f cluster_configs/kubernetes/Dockerfile --build-arg PYTHON=3.13 -t REGISTRY/dask-sketchy .
ARG PYTHON=3.13
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dask_sketchy /src/dask_sketchy
RUN pip install --no-cache-dir "/src[formats,remote,cluster]" && rm -r /src

RUN useradd --create-home --uid 1000 dask
USER 1000
WORKDIR /home/dask

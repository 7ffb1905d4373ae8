FROM python:3.11.14-slim-bookworm AS base

FROM base AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY pdma_stream pdma_stream
COPY producers producers
COPY examples/orchestrator.py /opt/pdma/examples/
# Wheels only: this image has no compiler.
RUN python -m venv /opt/pdma \
    && /opt/pdma/bin/pip install --no-cache-dir --only-binary :all: --constraint constraints.txt '.[kube]'

FROM base
COPY --from=build /opt/pdma /opt/pdma
COPY LICENSE /usr/share/doc/pdma-stream/LICENSE
# numba compiles for the processor that it finds, and reads no cache that it cannot also write.
ENV PATH=/opt/pdma/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
# A new volume takes its owner from the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
EXPOSE 6066
CMD ["pdma", "--help"]

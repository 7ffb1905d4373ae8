# The same Python as below, with a C compiler.
FROM python:3.11.14-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt build-constraints.txt README.md LICENSE ./
COPY pdma_stream pdma_stream
COPY producers producers
COPY examples/orchestrator.py /opt/pdma/examples/
# faust-streaming has no wheel for Arm. It is built from source everywhere, so that there is one way to test.
# Unlike --constraint, these variables also pin the build tools. Newer releases of pip use the second for that.
RUN python -m venv /opt/pdma \
    && pins="/src/constraints.txt /src/build-constraints.txt" \
    && PIP_CONSTRAINT="$pins" PIP_BUILD_CONSTRAINT="$pins" \
        /opt/pdma/bin/pip install --no-cache-dir --only-binary :all: --no-binary faust-streaming '.[bridge,kube]'
# With -I, Python takes the installed package, and not the sources in this folder.
RUN /opt/pdma/bin/python -I -m pdma_stream._kernels.portable

FROM python:3.11.14-slim-bookworm
COPY --from=build /opt/pdma /opt/pdma
COPY LICENSE /usr/share/doc/pdma-stream/LICENSE
# What the image has no code for, such as a custom policy's own numba functions, is cached in /tmp.
ENV PATH=/opt/pdma/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
# A new volume takes its owner from the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
EXPOSE 6066
CMD ["pdma", "--help"]

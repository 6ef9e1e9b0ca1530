# One image for the service, the Ray head and the workers. Build it from the top of the checkout:
#   docker build -f deploy/Dockerfile -t spinsmith .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/spinsmith \
    && /opt/spinsmith/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home spinsmith \
    && install --directory --owner spinsmith --mode 700 /var/lib/spinsmith
COPY --from=build /opt/spinsmith /opt/spinsmith
# KubeRay before 1.4 runs `ray` in a login shell, whose /etc/profile sets the PATH anew and then reads this.
RUN echo 'export PATH="/opt/spinsmith/bin:$PATH"' > /etc/profile.d/spinsmith.sh
ENV PATH=/opt/spinsmith/bin:$PATH \
    NUMBA_CACHE_DIR=/home/spinsmith/numba \
    SPINSMITH_STATE=/var/lib/spinsmith
USER 10001
WORKDIR /home/spinsmith
# For the processor that builds the image. On another type, `serve` and `node` compile them again as they start.
RUN python -m spinsmith_workers.pool.compiling
EXPOSE 8000
CMD ["spinsmith", "serve", "--host", "0.0.0.0"]

# One image for the command line, dask's scheduler and workers, and Prefect's server and workers.
FROM python:3.12-slim AS build
COPY . /src
RUN python -m venv /opt/tiledenoise \
    && /opt/tiledenoise/bin/pip install --no-cache-dir "/src[all]"

FROM python:3.12-slim
# rasterio's wheels need this library, which slim images lack.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -r /var/lib/apt/lists/*
COPY --from=build /opt/tiledenoise /opt/tiledenoise
# Any uid may write in the home and in /data, so `--user` can be the owner of the files.
RUN useradd --uid 10001 --home-dir /home/denoise --no-create-home denoise \
    && mkdir -m 1777 /home/denoise /data
ENV PATH=/opt/tiledenoise/bin:$PATH \
    HOME=/home/denoise \
    PYTHONUNBUFFERED=1 \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/denoise/prefect-ui \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    DO_NOT_TRACK=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001
WORKDIR /data
# There is no ENTRYPOINT, as the launchers of dask and Prefect pass whole commands.
CMD ["tiledenoise", "--help"]

# The one image as command line, dask cluster and Prefect deployment. See docs/clusters.md.
#   mkdir -p data/incoming && OWNER=$(id -u):$(id -g) docker compose up
name: tiledenoise

x-image: &image
  # Without `image`, each service has a tag of its own for the same layers. Parallel builds of one tag collide.
  build: .
  init: true
  user: ${OWNER:-10001}
  volumes:
    - ${DATA:-./data}:/data
    # Compiled kernels and Prefect's database.
    - home:/home/denoise

x-prefect-api: &prefect-api
  PREFECT_API_URL: http://prefect-server:4200/api

services:
  # docker compose run --rm cli denoise big.tif --scheduler tcp://dask-scheduler:8786
  cli:
    <<: *image
    profiles: [cli]
    entrypoint: [tiledenoise]
    command: [--help]

  # It runs whatever it is sent, so its port is not published.
  dask-scheduler:
    <<: *image
    command: dask scheduler --port 8786 --no-dashboard
    restart: unless-stopped

  dask-worker:
    <<: *image
    command: dask worker tcp://dask-scheduler:8786 --no-dashboard
    depends_on: [dask-scheduler]
    restart: unless-stopped

  prefect-server:
    <<: *image
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    # It has no password, so only this machine may reach it.
    ports: ["127.0.0.1:4200:4200"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      start_period: 2m
    restart: unless-stopped

  prefect-worker:
    <<: *image
    command: prefect worker start --pool tiledenoise --type process --install-policy never
    environment: *prefect-api
    depends_on:
      prefect-server:
        condition: service_healthy
    restart: unless-stopped

  # It ends once the deployments are registered, and tries again until the worker has made the pool.
  prefect-deploy:
    <<: *image
    command: prefect deploy --all --prefect-file /opt/tiledenoise/share/tiledenoise/prefect.yaml
    environment: *prefect-api
    depends_on: [prefect-worker]
    restart: on-failure

volumes:
  home:

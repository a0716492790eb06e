# Deploys the flows to the work pool "tiledenoise". See docs/deployment.md.
name: tiledenoise

# Workers import the flows from the installed package, so there is no code to fetch.
pull: []

deployments:
  - name: watch
    entrypoint: flows.denoise_folder
    work_pool:
      name: tiledenoise
    parameters:
      folder: /data/incoming
      output: /data/denoised
    schedules:
      - interval: 600
    # The flow skips a run while the last is still going on the same machine. Prefect's own limit would
    # crash a live run when the server restarts, and block the schedule after a reboot.
    concurrency_limit: null

  - name: on-demand
    entrypoint: flows.denoise_image
    work_pool:
      name: tiledenoise

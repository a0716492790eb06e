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
    # One run uses every core, and later runs would only queue up behind a long one.
    # With a higher limit, runs on several machines share the folder's images.
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW

  - name: on-demand
    entrypoint: flows.denoise_image
    work_pool:
      name: tiledenoise

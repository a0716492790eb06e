name: tiledenoise
display_name: tiledenoise
categories: [Image Processing]
contributions:
  commands:
    - id: tiledenoise.panel
      title: Denoise
      python_name: pipeline.napari_plugin.panel:Panel
  widgets:
    - command: tiledenoise.panel
      display_name: Denoise

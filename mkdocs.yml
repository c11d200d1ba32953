site_name: jaxdse
site_description: Dynamic state estimation of power systems in JAX
copyright: MIT licence
use_directory_urls: false  # so that the pages open from files too
exclude_docs: /hooks/
watch: [jaxdse, notebooks]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/index.md
      - With your own model:
          - Choose a filter: how-to/choosing.md
          - Filter and smooth: how-to/filtering.md
          - Tune by gradient: how-to/tuning.md
          - Train a network: how-to/learning.md
          - Add an update rule: how-to/update-rule.md
          - Compare filters: how-to/studies.md
      - With your own files:
          - Commands and files: how-to/data.md
          - Estimate a generator's state: how-to/generator.md
          - Validate and calibrate a plant: how-to/plant.md
          - Estimate an area: how-to/area.md
          - Track a waveform: how-to/waveform.md
          - Estimate a network's voltages: how-to/network.md
          - Prepare a record: how-to/records.md
          - Load and simulate a system: how-to/simulator.md
          - Devices: how-to/devices.md
          - Write your own device: how-to/own-device.md
  - Methods:
      - methods/index.md
      - Fading measurements: methods/fading.md
      - Grid synchronization: methods/sync.md
      - Outliers: methods/outliers.md
      - Forecasting: methods/forecast.md
      - Unknown inputs: methods/unknown-inputs.md
      - Plants: methods/plant.md
      - Areas: methods/area.md
      - Learning: methods/learning.md
  - Results:
      - results/index.md
      - Fading measurements: results/fading.md
      - Grid synchronization: results/sync.md
      - Outliers: results/outliers.md
      - Forecasting: results/forecast.md
      - Unknown inputs: results/unknown-inputs.md
      - Plants: results/plant.md
      - Areas: results/area.md
      - Tuning: results/tuning.md
      - Learning: results/learning.md
      - Speed and scale: speed.md
      - Verification: verification.md
  - Notebooks:  # docs/hooks/notebooks.py makes these pages
      - A tour: notebooks/tour.md
      - Your own filter: notebooks/own_filter.md
      - Training a filter: notebooks/training.md
      - The learned filter's parts: notebooks/learned_ablation.md
      - Fading statistics: notebooks/fading_statistics.md
      - Loss landscapes: notebooks/loss_landscapes.md
      - ARCKF's parts: notebooks/arckf_ablation.md
      - AHEKF's parts: notebooks/ahekf_ablation.md
      - Unknown inputs: notebooks/unknown_inputs.md
      - An area: notebooks/area.md
  - Reference:  # docs/hooks/reference.py and commands.py make all but the first
      - What is public: api.md
      - jaxdse: reference/jaxdse.md
      - jaxdse.parts: reference/parts.md
      - jaxdse.studies: reference/studies.md
      - jaxdse.estimate: reference/estimate.md
      - jaxdse.io: reference/io.md
      - jaxdse.grid: reference/grid.md
      - jaxdse.models: reference/models.md
      - jaxdse.montecarlo: reference/montecarlo.md
      - jaxdse.report: reference/report.md
      - Commands: reference/commands.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that the site needs no network
  icon:
    logo: material/sine-wave
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - toc.follow
  palette:
    primary: indigo
extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

hooks:
  - docs/hooks/commands.py
  - docs/hooks/notebooks.py
  - docs/hooks/reference.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/signatures.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            heading_level: 3
            line_length: 84
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

site_name: jaxdiff
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - index.md
  - getting-started.md
  - app.md
  - terms.md
  - Forecasting: [data.md, reading.md, learnt-forecaster.md, what-you-know.md, launches.md, totals-and-targets.md, cohorts.md, accuracy.md, interop.md]
  - Fitting a model: [choosing-a-model.md, uncertainty.md, drift.md, drivers.md, plans.md, customer-equity.md, own-model.md, saved-fits.md]
  - Models:
      - models/bass.md
      - models/curves.md
      - models/generalized.md
      - models/network.md
      - models/epidemics.md
      - models/rejection.md
      - models/services.md
      - models/retention.md
      - models/replacement.md
      - models/succession.md
      - models/displacement.md
  - Reference: [reference.md, api.md, speed.md, architecture.md]

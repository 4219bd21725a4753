site_name: spice-pyomo
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # to show the defaults' values
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_root_toc_entry: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
nav:
  - Overview: index.md
  - first-study.md
  - Tasks:
      - risks.md
      - chance-constraints.md
      - Outages: outages.md
      - A day: schedule.md
      - extending.md
      - grids.md
      - uncertainty.md
      - decisions.md
      - sweeps.md
  - Method:
      - SPICE: method.md
      - Saturation: saturation.md
      - algorithms.md
      - Equations: equations.md
  - Formats: [case-files.md, psse.md, pandapower.md, equipment.md, outage-lists.md, file-format.md]
  - Reference: [reference.md, api.md, results.md, plugins.md, benchmarks.md, architecture.md]

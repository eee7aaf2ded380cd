site_name: jaxest
site_description: Fit dynamical models to data
use_directory_urls: false  # So that the built pages can be opened without a server.

theme:
  name: material
  font: false  # The default fonts would be fetched from Google.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Models and data:
      - models.md
      - solving.md
      - reading-tables.md
      - problems.md
      - prior-knowledge.md
      - petab.md
  - Estimation:
      - fitting.md
      - methods.md
      - all-solutions.md
      - clusters.md
      - settings.md
      - file-formats.md
  - Analysis:
      - uncertainty.md
      - identifiability.md
      - design.md
  - Help:
      - coming-from.md
      - troubleshooting.md
      - limits.md
  - Reference:
      - Index: api.md
      - reference/models.md
      - reference/problems.md
      - reference/fitting.md
      - reference/analysis.md
      - reference/files.md
      - reference/results.md
  - Background:
      - algorithms.md
      - benchmarks.md
      - accuracy.md
      - sources.md
      - architecture.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

hooks:
  - scripts/mkdocs_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [scripts/griffe_extension.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

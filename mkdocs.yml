site_name: cvxtao
site_description: Time-average optimization on CVXPY
strict: true
use_directory_urls: false # So that the site opens from a folder, without a server.
exclude_docs: pictures.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            force_inspection: true # So that a default shows as its value, and not as a name.
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: index.md
  - Tutorial:
      - tutorial.md
      - pandas.md
      - choosing.md
  - Tasks:
      - tasks/rota.md
      - tasks/log.md
      - tasks/budget.md
      - tasks/queues.md
      - tasks/machine.md
      - tasks/battery.md
      - tasks/panel.md
      - tasks/classifier.md
      - tasks/million.md
      - tasks/cluster.md
      - tasks/paper.md
  - Explanation:
      - modelling.md
      - rules.md
      - states.md
      - queues.md
      - plans.md
      - online.md
      - lookahead.md
      - method.md
      - architecture.md
  - Reference:
      - interface.md
      - api.md
      - sets.md
      - logs.md
      - reports.md
      - limits.md
      - performance.md
      - glossary.md

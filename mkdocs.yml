site_name: jaxepi
site_description: Compartmental epidemic models in JAX
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: /hooks.py
hooks: [docs/hooks.py]
validation: { omitted_files: warn, anchors: warn }

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
  palette: { primary: white, accent: blue }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], include_source: true }
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            inherited_members: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }

nav:
  - jaxepi: index.md
  - Guides:
      - guides/tutorial.md
      - guides/policy.md
      - guides/rules.md
      - guides/data.md
      - guides/sbml.md
      - guides/neural-transmission.ipynb
  - Reference:
      - reference/model-files.md
      - reference/strata.md
      - reference/commands.md
      - reference/python.md
      - reference/api.md
      - reference/analysis.md
      - reference/methods.md
      - reference/policies.md
      - reference/events.md
      - reference/ensembles.md
      - reference/chance.md
      - reference/data.md
      - reference/fitting.md
      - reference/audit.md
      - reference/figures.md
      - reference/devices.md
  - The five papers:
      - seqiahr: papers/seqiahr.md
      - carriers: papers/carriers.md
      - risk_groups: papers/risk_groups.md
      - svidr: papers/svidr.md
      - seirw: papers/seirw.md
  - The project:
      - project/changes.md
      - project/performance.md
      - project/random-models.md
      - project/architecture.md

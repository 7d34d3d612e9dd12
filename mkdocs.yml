site_name: parmaze
site_description: Orbital-free DFT molecular dynamics by mass-zero constrained dynamics
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__
hooks:
  - docs/formulas.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 2
            filters: ["!^_"]
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
nav:
  - index.md
  - Tutorials:
      - tutorials/first-simulation.md
      - tutorials/alloy.md
      - tutorials/crystal.md
      - tutorials/shock.md
      - tutorials/laser.md
      - tutorials/plasma.md
  - How-to guides:
      - how-to/install.md
      - how-to/accuracy.md
      - how-to/choosing.md
      - how-to/compare.md
      - how-to/fit.md
      - how-to/stages.md
      - how-to/driving.md
      - how-to/shocks.md
      - how-to/forces.md
      - how-to/scans.md
      - how-to/hot-electrons.md
      - how-to/plasmas.md
      - how-to/python.md
      - how-to/densities.md
      - how-to/cluster.md
      - how-to/migrating.md
      - how-to/troubleshooting.md
  - Reference:
      - reference/commands.md
      - reference/input.md
      - reference/structures.md
      - reference/elements.md
      - reference/pseudopotentials.md
      - reference/functionals.md
      - reference/output.md
      - reference/analysis.md
      - reference/python.md
      - reference/conventions.md
      - reference/glossary.md
      - reference/literature.md
  - Background:
      - background/orbital-free-dft.md
      - background/maze.md
      - background/algorithms.md
      - background/architecture.md
      - background/validation.md
      - background/performance.md
      - background/scaling.md
      - background/paper.md
      - background/equations.md

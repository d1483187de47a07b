site_name: botorch_mambo
site_description: Bayesian optimisation of noisy black boxes with many inputs and many observations
strict: true
use_directory_urls: false # Then site/index.html opens as a file; only search needs `mkdocs serve`.

nav:
  - Home: index.md
  - Guide: guide.md
  - Tutorials: tutorials.md
  - How-to:
      - State a problem: problems.md
      - Several objectives: pareto.md
      - Ask and tell: ask-tell.md
      - Long runs: long-runs.md
      - BoTorch: botorch.md
      - Ax: ax.md
      - Optuna: optuna.md
      - Recipes: recipes.md
      - Customise: customising.md
      - Troubleshooting: troubleshooting.md
  - Explanation:
      - The method: method.md
      - The search: search.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - The reported error: accuracy.md
      - Benchmarks in Ax and Optuna: host-benchmarks.md
      - The paper's experiments: paper.md
      - Speed: speed.md
      - Scale: scale.md
      - Changelog: changelog.md
      - Contributing: contributing.md
      - Licence: license.md
not_in_nav: tutorials/*
exclude_docs: _site/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [docs/_site/pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/examples.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

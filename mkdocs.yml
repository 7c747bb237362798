# `make docs` builds the site. The paths under nav start from the repository's root; see docs/mkdocs_hooks.py.
site_name: dask-sketchy
site_dir: build/site
use_directory_urls: false # so that the site also opens from disk
strict: true
hooks: [docs/mkdocs_hooks.py]
watch: [README.md, dask_sketchy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # fetch nothing from other sites
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true

nav:
  - Home: README.md
  - Guides:
      - docs/guides/climate.md
      - docs/guides/spectral-images.md
      - docs/guides/videos-and-flows.md
      - docs/guides/single-cells.md
      - docs/guides/cluster.md
      - docs/other-tools.md
  - Reference:
      - docs/accuracy.md
      - docs/formats.md
      - docs/views.md
      - docs/pca.md
      - docs/clusters.md
      - docs/api.md
      - docs/reference.md
      - docs/result-format.md
  - Background:
      - docs/methods.md
      - docs/paper.md
      - docs/benchmarks.md
      - docs/architecture.md

site_name: multithresh
site_description: Fast, exact image thresholding for Python
docs_dir: build/pages  # which docs/generated.py fills
site_dir: build/site
use_directory_urls: false  # so that the site also opens from the disk

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - choosing.md
      - switching.md
  - Using it:
      - api.md
      - recipes.md
      - cli.md
      - formats.md
      - napari.md
      - ocrmypdf.md
      - backends.md
      - own-method.md
      - changelog.md
  - Reference:
      - reference.md
      - methods.md
      - performance.md
      - layers-format.md
  - Contributing:
      - contributing.md
      - architecture.md
      - extending.md
      - cuda-checks.md

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/parameters.py]
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_overloads: false
            show_source: false

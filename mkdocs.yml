site_name: pec-denoiser
# Plain .html files, so that the site opens from disk.
use_directory_urls: false
exclude_docs: tools/*.py*
hooks: [docs/tools/hooks.py]
extra_css: [tools/site.css]

# `make docs` builds strictly, so each of these is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]

nav:
  - index.md
  - tutorial.md
  - How-to:
      - inputs.md
      - planning.md
      - series.md
      - ibm.md
      - calibration.md
      - other-devices.md
      - amplified.md
      - estimator.md
      - command.md
      - job-files.md
      - run-directory.md
      - analysis.md
      - simulation.md
      - tensor-networks.md
      - cluster.md
  - Method:
      - method.md
      - limits.md
      - glossary.md
  - Measured results:
      - results.md
      - benchmarks.md
      - hardware-data.md
      - paper.md
  - Reference:
      - api.md
      - job-keys.md
      - file-formats.md
  - For contributors:
      - CONTRIBUTING.md
      - architecture.md

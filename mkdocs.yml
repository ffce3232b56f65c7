site_name: bbgky_jax
theme:
  name: readthedocs
  highlightjs: false  # The site loads nothing from other hosts.
extra_css: [site.css]
use_directory_urls: false  # So it can be read from a folder too.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
  - codehilite: { noclasses: true, guess_lang: false }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # The options of `solve` enter its signature when it is imported.
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - gallery.md
  - Start: [getting-started.md, choosing.md, error-bars.md, laboratory.md]
  - Physics: [all-modes.md, three-dimensions.md, wigner.md, droplets.md, ground-states.md, real-gases.md]
  - Large studies: [gradients.md, gpus-and-clusters.md]
  - Look up: [case-files.md, result-format.md, api.md, reference.md]
  - Background: [theory.md, benchmarks.md, paper.md, limits.md, architecture.md]

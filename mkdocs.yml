site_name: torch_boundcorr
theme: {name: readthedocs, highlightjs: false}
nav:
  - index.md
  - pyro.md
  - mcmc.md
  - hierarchies.md
  - guides.md
  - networks.md
  - recipes.md
  - fit.md
  - hypotheses.md
  - structures.md
  - maps.md
  - repair.md
  - troubleshooting.md
  - api.md
  - stan.md
  - benchmarks.md
  - architecture.md
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: [__init__]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

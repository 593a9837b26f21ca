# `make docs` builds this into build/site. The site fetches nothing, and opens from the disk.
site_name: fastgame-beam
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
markdown_extensions: [tables, toc, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            inherited_members: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            docstring_options: {warnings: false}

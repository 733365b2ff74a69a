site_name: composae
site_dir: out/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # so that each signature has its keywords spread out
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - index.md
  - Learn: [tutorial.md, choosing.md, how-to.md, glossary.md]
  - Guides: [data.md, counts.md, records.md, models.md, structures.md, estimators.md, report.md, studies.md]
  - Reference: [reference.md, api.md, methods.md, evidence.md, performance.md, architecture.md]

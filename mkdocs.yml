site_name: pvjax
site_dir: build/manual
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: material
  font: false # It would be fetched from another host.
  features: [navigation.sections]
extra_css: [tables.css]
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: false
            docstring_style: google
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
nav:
  - index.md
  - tutorial.md
  - Guides:
      - experiments.md
      - reports.md
      - evaluation.md
      - extending.md
      - api.md
      - data.md
      - pretrained.md
      - detection.md
      - segmentation.md
      - training.md
      - cloud.md
      - inference.md
      - field.md
      - modules.md
      - temperatures.md
  - Reference:
      - glossary.md
      - keys.md
      - models.md
      - thermal.md
      - reference.md
      - architecture.md
      - upgrading.md
  - Results: [results-classification.md, results-detection.md, results-trust.md, speed.md, gpu.md]

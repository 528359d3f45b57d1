# `mkdocs build` writes site/, which opens from disk with no network.
site_name: jaxrul
site_description: How long each unit of a fleet has left, from readings of its wear
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  # Search from disk needs this script, which the offline plugin would otherwise take from a CDN.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/tables.css]
hooks: [tools/manual.py]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [tools/manual.py:SharedEntries]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - def_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Plan maintenance:
      - guide.md
      - data.md
      - limits.md
      - stress.md
      - events.md
      - machines.md
      - new-units.md
      - backtest.md
      - planning.md
      - report.md
      - operations.md
      - troubleshooting.md
      - switching.md
  - Build ML systems:
      - scoring.md
      - embedding.md
      - large-fleets.md
      - gpu.md
  - Do research:
      - simulation.md
      - extending.md
      - papers.md
  - Explanation:
      - concepts.md
      - models.md
      - default-model.md
      - mathematics.md
  - Reference:
      - Public names: reference.md
      - commands.md
      - api.md
      - performance.md
      - contributing.md

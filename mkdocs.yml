site_name: ofdmfas
site_description: OFDM over-the-air computation with a fluid antenna array
use_directory_urls: false # so that the pages open from a folder, with no server
exclude_docs: |
  /*.py
  /site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
extra:
  generator: false
  polyfills: [site/iframe-worker.js] # or the offline plugin would fetch one

theme:
  name: material
  font: false
  icon: { logo: material/access-point }
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy, toc.follow]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [], block_syntax: [dollar] }
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/runtime.py]
            docstring_style: google
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "!^name$"]
            inherited_members: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Guide:
      - guide/1-first-run.md
      - guide/2-flowgraph.md
      - guide/3-closed-loop.md
      - guide/4-your-own-part.md
      - guide/5-study.md
  - Gallery:
      - gallery/README.md
      - gallery/flowgraph.md
      - gallery/paper.md
      - gallery/outage.md
      - gallery/your-idea.md
      - gallery/federated.md
  - Reference:
      - reference/README.md
      - reference/core.md
      - reference/blocks.md
      - reference/flows.md
      - reference/plots.md
      - reference/optimize.md
      - reference/channel.md
      - reference/estimate.md
      - reference/modems.md
      - reference/io.md
      - reference/abc.md
      - scenarios.md
  - I have a design problem:
      - model.md
      - schemes.md
      - objective.md
      - bounds.md
      - textbook.md
      - channels.md
      - antennas.md
      - deployments.md
      - studies.md
      - paper.md
      - tables.md
  - I have a waveform:
      - estimation.md
      - control.md
      - reciprocity.md
      - impairments.md
      - aggregation.md
      - modems.md
      - plots.md
      - captures.md
      - ofdmfas.sigmf-ext.md
      - radio.md
      - bench.md
      - gnuradio.md
      - from-gnuradio.md
  - About:
      - limits.md
      - performance.md
      - architecture.md
      - changelog.md

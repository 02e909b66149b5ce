site_name: fastew
theme:
  name: material
  font: false  # so that nothing is fetched
  features: [navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
extra:
  polyfills: [assets/iframe-worker.js]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Start here: [tutorial.md, python.md, from-r.md]
  - Tasks:
      [figures.md, regression.md, skipped.md, bounds.md, households.md, areas.md, public-use.md,
       imputations.md, opt-in.md, multilevel.md, scaling.md, choosing.md]
  - Reference:
      [expressions.md, recipes.md, tables.md, files.md, interface.md, reference.md, method.md, coverage.md,
       validation.md, performance.md, study.md, glossary.md, development.md, changelog.md]

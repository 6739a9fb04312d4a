site_name: hjb
site_description: Stochastic control and ruin problems, solved with error estimates
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/_site.py] # the home page, the order of the pages, the equations and the gallery
extra_css: [site.css]
watch: [README.md, src]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: { primary: blue grey, accent: deep orange }

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

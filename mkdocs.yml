# `make docs` builds the manual. scripts/manual/pages.py adds the pages that have no file in docs/.
site_name: rhltl-gym
site_description: Reinforcement learning under temporal-logic tasks, with a shield that guarantees progress
strict: true
use_directory_urls: false # so that the pages also open from a disk

nav:
  - Home: index.md
  - Start:
      - shields.md
      - install.md
      - idea.md
      - play.md
      - tutorial.md
      - The notebook: notebook.md
  - The shields:
      - guarantee.md
      - random-moves.md
      - deadline.md
      - tubes.md
      - changing-worlds.md
  - Bring a task:
      - task-files.md
      - maps.md
      - formulas.md
      - warnings.md
      - your-env.md
      - rewards.md
  - Run experiments:
      - envs.md
      - agents.md
      - planners.md
      - generalist.md
      - training.md
      - teaching.md
      - frameworks.md
      - experiments.md
  - Figures:
      - results.md
      - performance.md
  - Look up:
      - commands.md
      - limits.md
      - api.md
      - reference/rhltl_gym.md
      - reference/rhltl_gym.planning.md
      - reference/rhltl_agents.md
  - The project:
      - changelog.md
      - architecture.md

not_in_nav: /files/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the pages load nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks:
  - scripts/manual/pages.py

watch: [README.md, CHANGELOG.md, rhltl_gym, agents]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false } # one entry may name several
            filters: ["!^_", "!^(tables|trackers)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

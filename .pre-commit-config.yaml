# The checks of scripts/test that take seconds. They run from the active environment, so their
# versions are those in pyproject.toml: source .venv/bin/activate && pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(src/|pyproject\.toml$)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports --no-logo
        language: system
        files: ^(src/|pyproject\.toml$)
        pass_filenames: false

"""``python -m mixmod`` is the ``mixmod`` command."""

from mixmod._cli import main

if __name__ == "__main__":
    raise SystemExit(main())

"""`python -m soundpost`."""

from soundpost.cli import main

if __name__ == "__main__":
    main()

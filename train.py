"""Fit a model from the command line: python train.py model=nim data=v1."""

from subunits.cli import main

if __name__ == "__main__":
    main()

"""`python -m knoop_torch` is the `knoop` command."""

from knoop_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

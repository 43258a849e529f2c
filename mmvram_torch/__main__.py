"""`python -m mmvram_torch` is the `mmvram` command."""

from mmvram_torch.cli import main

if __name__ == "__main__":
    main()

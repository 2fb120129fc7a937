"""`python -m scelab`."""

from scelab.cli import main

if __name__ == "__main__":
    main()

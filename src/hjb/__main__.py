"""``python -m hjb``."""

from hjb._cli import main

if __name__ == "__main__":
    main(prog_name="hjb")

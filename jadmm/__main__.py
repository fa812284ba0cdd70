"""``python -m jadmm``."""

from jadmm.cli import main

if __name__ == "__main__":
    main()

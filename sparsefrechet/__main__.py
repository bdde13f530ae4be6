"""``python -m sparsefrechet`` is the command ``sparsefrechet``."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="sparsefrechet")

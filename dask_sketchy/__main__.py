import sys

from dask_sketchy.cli import main

if __name__ == "__main__":
    sys.exit(main())

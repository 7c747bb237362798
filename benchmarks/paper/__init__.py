"""The experiments of the SketchyCoreSVD paper, run again: `python -m benchmarks.paper --help`."""

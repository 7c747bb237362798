"""Write an array, a video or a folder of images as a Zarr store, in chunks that let svd read only a part of it."""

import argparse
import json
import re
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dask_sketchy.cli.info import largest_chunk, sparse_facts
from dask_sketchy.cli.source import add_source_arguments, asks_for_view, storage_options, viewed
from dask_sketchy.text import format_shape, format_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("out", metavar="OUT.zarr", help="the store to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier conversion at OUT.zarr")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    frames = parser.add_argument_group("videos and images")
    frames.add_argument(
        "--frames", type=_range, metavar="START:STOP", help="keep frames START to STOP − 1, counted from 0"
    )
    frames.add_argument(
        "--downscale", type=_factor, metavar="N", help="shrink each frame by averaging squares of N × N pixels"
    )
    shades = frames.add_mutually_exclusive_group()
    shades.add_argument("--colour", "--color", action="store_true", help="keep red, green and blue")
    shades.add_argument("--grey", "--gray", action="store_true", help="keep brightness only (the default)")


def run(args: argparse.Namespace) -> None:
    from dask_sketchy.conversion.convert import convert
    from dask_sketchy.conversion.frames import FrameOptions
    from dask_sketchy.storage.matrix import size_in_words

    start, stop = args.frames or (0, None)
    changes_frames = args.frames or args.downscale or args.colour
    with _terminate_as_interrupt():
        matrix = convert(
            args.source,
            args.out,
            dataset=args.dataset,
            rows=args.rows,
            stack=args.stack,
            storage_options=storage_options(args),
            frame_options=FrameOptions(start, stop, args.downscale or 1, args.colour) if changes_frames else None,
            view=(lambda opened: viewed(opened, args)) if asks_for_view(args) else None,
            overwrite=args.overwrite,
            progress=sys.stderr.isatty(),
        )
    source = matrix.source
    if args.json:
        facts = {"out": args.out, "shape": source.shape, "dtype": source.dtype.name, "dims": source.dims}
        facts |= {"chunks": largest_chunk(source), "total_chunks": matrix.total_chunks}
        print(json.dumps(facts | sparse_facts(source), indent=2))
        return
    dims = f" ({', '.join(source.dims)})" if source.dims else ""
    rows = [f"--rows={','.join(map(str, args.rows))}"] if args.rows else []
    summary = [
        ("wrote", args.out),
        ("array", f"{format_shape(source.shape)}{dims} {source.dtype}, {size_in_words(source)}"),
        ("chunks", f"{matrix.total_chunks:,} of {format_shape(largest_chunk(source) or ())}"),
        ("next", shlex.join(["dask-sketchy", "svd", args.out, *rows, "--rank", str(min(10, *matrix.shape))])),
    ]
    print(format_table(summary))


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, with which a batch system ends a job, as Ctrl-C, so that the unfinished store is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _range(text: str) -> tuple[int, int | None]:
    if match := re.fullmatch(r"(\d*):(\d*)", text.strip()):
        start, stop = int(match[1] or 0), int(match[2]) if match[2] else None
        if stop is None or start < stop:
            return start, stop
    raise argparse.ArgumentTypeError(f"{text!r} is not a range of frames; give one such as 100:2300, 100: or :500")


def _factor(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a valid factor; give a whole number, such as 2 to halve each side"
        )
    return int(text)

"""The counts that 10x Genomics' Cell Ranger writes. They are stored as genes × cells, and read as cells × genes."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from dask_sketchy.errors import DataError, warn
from dask_sketchy.storage.formats.catalog import Catalog, Entry
from dask_sketchy.storage.formats.location import Location, join
from dask_sketchy.storage.formats.plain_text import decode, is_guessed, unpacked
from dask_sketchy.storage.formats.sparse import names
from dask_sketchy.storage.formats.sparse.anndata import Tree, read_vector
from dask_sketchy.storage.formats.sparse.matrix_market import MatrixMarketCatalog, is_matrix_market
from dask_sketchy.storage.formats.sparse.stored import PARTS, StoredSparse
from dask_sketchy.storage.source import Source
from dask_sketchy.storage.stripes import damaged
from dask_sketchy.text import printable

MEMBERS = ("barcodes", "indptr", "shape")
"""What marks a group of an HDF5 file as 10x's."""
MAX_TABLE_BYTES = 2**30

# scanpy's name for each column, and its dataset in version 3 and in version 2.
_FEATURES = {
    None: ("features/name", "gene_names"),
    "gene_ids": ("features/id", "genes"),
    "feature_types": ("features/feature_type",),
    "genome": ("features/genome",),
}


def tenx_group(tree: Tree, path: str) -> Source:
    name, stored = tree.label(path), read_vector(tree, join(path, "shape"))
    if stored is None or stored.dtype.kind not in "iu":
        raise damaged(name, "its shape is not a list of integers")
    source = StoredSparse(name, "csr", tuple(stored[::-1].tolist()), [tree.stored(join(path, part)) for part in PARTS])
    return _GroupNames(source, tree, path).attach(source)


class _Features(names.Names):
    """Antibodies and peaks may share the matrix with the genes. The mask `gene_expression` tells them apart."""

    def _usable(self, axis: int) -> Iterator[tuple[str | None, np.ndarray]]:
        for column, values in super()._usable(axis):
            yield column, values
            if column == "feature_types":
                yield "gene_expression", _are_genes(values)

    def attach(self, source: Source) -> Source:
        if len(kinds := np.unique(self.table(1).get("feature_types", [])).tolist()) > 1:
            advice = (
                ' To keep only the genes, use where(columns="gene_expression").'
                if _are_genes(np.array(kinds)).any()
                else ""
            )
            source.remarks += (printable(f"The columns of {source.name} mix {', '.join(map(repr, kinds))}.{advice}"),)
        return super().attach(source)


def _are_genes(kinds: np.ndarray) -> np.ndarray:
    return np.array([kind.lower().split() == ["gene", "expression"] for kind in kinds.tolist()], bool)


class _GroupNames(_Features):
    def __init__(self, source: Source, tree: Tree, path: str) -> None:
        super().__init__(source.name, source.shape)
        self.tree, self.path = tree, path

    def columns(self, axis: int) -> names.Columns:
        for column, datasets in (_FEATURES if axis else {None: ("barcodes",)}).items():
            yield column, partial(self._column, datasets)

    def _column(self, datasets: tuple[str, ...]) -> np.ndarray | None:
        found = (read_vector(self.tree, join(self.path, dataset)) for dataset in datasets)
        return next((names.as_text(names.plain(values)) for values in found if values is not None), None)


def folder_catalog(folder: Location) -> Catalog | None:
    if (matrix := _file_in(folder, "matrix.mtx")) is None:
        return None
    # A web server may answer any address with a page.
    return FolderCatalog(folder, matrix) if folder.listable or is_matrix_market(matrix) else None


class FolderCatalog(Catalog):
    """A Matrix Market file beside the tables of its barcodes and its features."""

    format = "10x Matrix Market"

    def __init__(self, location: Location, matrix: Location) -> None:
        super().__init__(location)
        self.matrix = MatrixMarketCatalog(matrix)

    def scan(self) -> Iterator[Entry]:
        yield Entry("", self.matrix.entries[0].shape[::-1], "sparse")

    def find(self, name: str) -> Source | None:
        if name:
            return None
        tables = _file_in(self.location, "barcodes.tsv"), _file_in(self.location, "features.tsv", "genes.tsv")
        if tables[0] is None or tables[1] is None:
            raise DataError(
                f"{self.shown} has no {'features' if tables[0] else 'barcodes'}.tsv beside its matrix. Restore that "
                f"file, or give the path of {printable(self.matrix.location.filename)} to read the matrix as stored."
            )
        source = self.matrix.matrix(self.label(name), transposed=True)
        labels = _FolderNames(source, tables[0], tables[1])
        labels.table(0)  # only the tables' lengths show that the matrix lies the right way round
        return labels.attach(source)


class _FolderNames(_Features):
    def __init__(self, source: Source, barcodes: Location, features: Location) -> None:
        super().__init__(source.name, source.shape)
        self.files = barcodes, features

    def columns(self, axis: int) -> names.Columns:
        file, what = self.files[axis], ("barcodes", "features")[axis]
        rows = _rows(file)
        if len(rows) != self.shape[axis]:
            raise DataError(
                printable(f"{file.name} has {len(rows):,} lines, but the matrix has {self.shape[axis]:,} {what}. ")
                + "The matrix must be features × barcodes, with one line for each and no heading; correct the files."
            )
        width = len(rows[0]) if rows else 1
        fields: dict[str | None, int] = {None: 0}
        if axis and width > 1:
            fields = {None: 1, "gene_ids": 0} | ({"feature_types": 2} if width > 2 else {})
        for number, row in enumerate(rows, start=1):
            if len(row) <= max(fields.values()) or (axis and width == 1 and re.search("[,;]", row[0])):
                raise DataError(
                    printable(
                        f"Entry {number} of {file.name} is {' '.join(row)[:60]!r}, where an ID and a name belong "
                    )
                    + "as on the first line, with tabs between them; correct it."
                )
        yield from ((column, partial(_field, rows, at)) for column, at in fields.items())


def _field(rows: list[list[str]], at: int) -> np.ndarray | None:
    return names.plain(np.array([row[at] for row in rows], object))


def _rows(file: Location) -> list[list[str]]:
    """The fields of each line that has any, without the quotes and the padding that spreadsheets add."""
    with unpacked(file) as stream:
        content = stream.read(MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise DataError(f"{printable(file.name)} holds over {MAX_TABLE_BYTES:,} bytes, the limit; split the matrix.")
    if is_guessed(content):
        warn(f"{printable(file.name)} is not UTF-8, and is read as Windows-1252. Check its names, or save it as UTF-8.")
    lines = csv.reader(io.StringIO(decode(content), newline=None), delimiter="\t")
    rows = ([field.strip() for field in fields] for fields in lines)
    return [row for row in rows if any(row)]


def _file_in(folder: Location, *filenames: str) -> Location | None:
    files = (folder.below(filename + suffix) for filename in filenames for suffix in (".gz", ""))
    return next((file for file in files if file and file.is_file()), None)

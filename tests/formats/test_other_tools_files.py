"""Files written by other tools, against a dense SVD of what each format's own reader returns."""

import json

import pytest
from numpy.testing import assert_allclose

import dask_sketchy as sk

CAUSES = {"no such dataset": "It holds: ", "left marked": "h5clear"}


@pytest.fixture
def cases(reference):
    listed = json.loads((reference / "files/expected.json").read_text())
    return [(reference / "files" / case["file"], case) for case in listed]


@pytest.mark.filterwarnings("ignore::dask_sketchy.SketchyWarning")
def test_singular_values(cases, subtests):
    for path, case in cases:
        if "refused" not in case:
            with subtests.test(case["file"], dataset=case["dataset"]):
                matrix, expected = sk.open_matrix(path, case["dataset"], case["rows"]), case["singular_values"]
                assert list(matrix.shape) == case["shape"]
                found = sk.svd(matrix, len(expected), missing=case.get("missing", "raise"), read=6, seed=0).s
                assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * expected[0])


def test_refusals_name_the_file_and_the_cause(cases):
    refused = [(path, case) for path, case in cases if "refused" in case]
    assert refused
    for path, case in refused:
        cause = next(words for start, words in CAUSES.items() if case["refused"].startswith(start))
        with pytest.raises((TypeError, ValueError), match=f"{path.name}.*{cause}"):
            sk.svd(sk.open_matrix(path, case["dataset"]), 1)

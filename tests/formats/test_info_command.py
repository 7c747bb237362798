import json

import h5py
import numpy as np
import zarr


def test_arrays_are_listed_even_beside_unreadable_ones(cli, tmp_path, values):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("good\x1b[2J", data=values, chunks=(5, 6))
        file["words"], file["void"] = np.array([[b"a", b"b"]] * 2), h5py.Empty("f4")
        h5py.h5d.create(file.id, b"times", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2, 2)))
    status, out, _ = cli("info", tmp_path / "a.h5")
    assert status == 0 and "\x1b" not in out
    assert all(part in out for part in ["23 × 17", "5 × 6", "3.13 kB", "words", "void", "times"])
    facts = json.loads(cli("info", tmp_path / "a.h5", "--json")[1])
    assert [bool(array["problem"]) for array in facts["arrays"]] == [False, True, True, True]
    assert (facts["matrix"]["shape"], facts["matrix"]["total_chunks"]) == ([23, 17], 15)


def test_a_zarr_type_that_zarr_python_lacks(cli, tmp_path, values):
    group = zarr.create_group(tmp_path / "g")
    for name in ("a", "b", "odd"):
        group.create_array(name, data=values)
    metadata = tmp_path / "g/odd/zarr.json"
    metadata.write_text(metadata.read_text().replace("float64", "float6_e2m3fn"))
    status, out, _ = cli("info", tmp_path / "g")
    assert status == 0 and "float6_e2m3fn" in out and "--dataset" in out
    assert json.loads(cli("info", tmp_path / "g", "--dataset=b", "--rows=1", "--json")[1])["matrix"]["shape"] == [
        17,
        23,
    ]
    assert cli("info", tmp_path / "g", "--dataset=c")[0] == 1


def test_several_files(cli, tmp_path, values):
    for name in "ab":
        np.save(tmp_path / name, values)
    assert "46 × 17" in cli("info", tmp_path / "a.npy", tmp_path / "b.npy")[1]

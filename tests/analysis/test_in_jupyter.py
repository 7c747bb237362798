"""The examples, progress and interrupts in a real kernel, and the report in a real browser."""

import json
import os
import re
import shutil
import subprocess
import urllib.request
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from PIL import Image

import dask_sketchy as sk

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTEBOOKS = ["hyperspectral", "sea_temperature"]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebooks_are_stored_without_outputs(name):
    cells = nbformat.read(EXAMPLES / f"{name}.ipynb", 4).cells
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs(name, tmp_path):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", 4)
    NotebookClient(notebook, timeout=600, startup_timeout=300).execute(cwd=tmp_path)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    html = "".join(data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) >= 3
    assert "Truncated SVD" in html and re.search(r'href="http://127.0.0.1:\d+/status"', html)
    assert not any("Warning" in output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_notebook_draws_each_picture_once(tmp_path):
    calls = ["spectrum(r)", "spectrum(r);", "vectors(r)", "frame(r, A)", "reads(r)", "scores(r)", "loadings(r)"]
    cells = ["import numpy as np, dask_sketchy as sk; A = np.diag([3.0, 2, 1]); r = sk.svd(A, 2)"]
    cells += [f"sk.plot.{call}" for call in calls] + ["figure = sk.plot.spectrum(r)", "figure"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=600, startup_timeout=300).execute(cwd=tmp_path)
    pictures = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
    assert pictures == [0] + [1] * (len(cells) - 1)


@pytest.fixture
def kernel():
    manager, client = start_new_kernel(startup_timeout=300)

    def run(code, watch=lambda text: None):
        """The cell's reply, and each state of its display."""
        states = []

        def heard(message):
            if message["msg_type"] in ("display_data", "update_display_data"):
                states.append(message["content"]["data"])
                watch(states[-1]["text/plain"])

        return client.execute_interactive(code, output_hook=heard, timeout=300)["content"], states

    run.interrupt = manager.interrupt_kernel
    yield run
    run("'client' in dir() and client.close()")
    client.stop_channels()
    manager.shutdown_kernel()


SLOW_ARRAY = """
import os, pathlib, time
import dask.array as da, numpy as np, dask_sketchy as sk

def block(block_id, folder):
    (pathlib.Path(folder) / str(block_id)).touch()
    time.sleep(0.4)
    return np.random.default_rng(block_id).random((5000, 64))

slow = da.map_blocks(block, folder=folder, chunks=((5000,) * 64, (64,)), meta=np.empty((0, 0)))
"""
CLIENT = """
from distributed import Client
client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
workers = client.run(os.getpid)
"""
UNTIL_IDLE = """
for _ in range(600):
    if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        break
    time.sleep(0.1)
else:
    raise AssertionError("the scheduler still has tasks")
"""


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_is_live_and_an_interrupt_cancels_the_work(kernel, tmp_path, on_cluster):
    setup = f"folder = {str(tmp_path)!r}\nimport dask\ndask.config.set(num_workers=2)\n{SLOW_ARRAY}"
    assert kernel(setup + CLIENT * on_cluster)[0]["status"] == "ok"
    interrupts = [kernel.interrupt]

    def interrupt_once_under_way(text):
        if re.search(r": [1-9]\d* of 64 chunks", text) and interrupts:
            interrupts.pop()()

    reply, states = kernel("sk.svd(slow, 2)", interrupt_once_under_way)
    assert reply["ename"] == "KeyboardInterrupt"
    assert states[-1]["text/plain"].startswith("stopped")
    links = re.findall(r'href="(.*?)"', states[-1]["text/html"])
    assert len(links) == on_cluster
    if on_cluster:
        assert links[0].startswith("http://127.0.0.1:")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(links[0], timeout=60) as page:
            assert b"Dask" in page.read()
        assert kernel(UNTIL_IDLE)[0]["status"] == "ok"
        assert kernel("assert client.run(os.getpid) == workers")[0]["status"] == "ok"

    reply, states = kernel("assert abs(sk.svd(da.ones((40, 10), chunks=10), 1, progress=True).s[0] - 20) < 1e-9")
    assert reply["status"] == "ok" and states[-1]["text/plain"].startswith("done: 4 of 4 chunks")
    assert len(list(tmp_path.iterdir())) < 48
    assert kernel("sk.svd(np.eye(3), 1, progress=False);")[1] == []


MEASURE = """<iframe src="report.html" width="420" onload="
    const page = this.contentDocument, right = element => element.getBoundingClientRect().right;
    document.body.textContent = JSON.stringify({
        title: page.title,
        widths: [...page.images].map(image => image.naturalWidth),
        overflow: Math.max(...[...page.body.querySelectorAll('*')].map(right)) - page.documentElement.clientWidth,
    })"></iframe>"""


@pytest.mark.slow
def test_the_report_opens_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    source = f"{pytest.importorskip('iris_sample_data').path}/ostia_monthly.nc"
    sk.plot.report(sk.svd(source, 4, center=True), tmp_path / "report.html")
    (tmp_path / "measure.html").write_text(MEASURE)

    def browse(page, *options):
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
        flags += " --disable-component-update --disable-sync --allow-file-access-from-files"
        flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", *options]
        return subprocess.run([*command, (tmp_path / page).as_uri()], capture_output=True, check=True, timeout=300)

    facts = json.loads(re.search(rb"<body>(.*)</body>", browse("measure.html", "--dump-dom").stdout, re.S)[1])
    assert facts["title"] == "SVD of ostia_monthly.nc:surface_temperature"
    assert len(facts["widths"]) == 5 and min(facts["widths"]) > 700
    assert facts["overflow"] <= 0  # even on a phone

    browse("report.html", f"--screenshot={tmp_path / 'page.png'}", "--window-size=1100,3000")
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("RGB")).astype(int)
    assert (pixels[..., 0] - pixels[..., 2] > 60).mean() > 0.01  # the warm colours of the maps

"""TemplateFlow's real client, file list and tables, with stand-in images served on loopback."""

import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import numpy as np
import pytest

from macaqueprep.cli import tools
from macaqueprep.errors import UsageError
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import save


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """Here res-2 is the 0.5 mm one, so a choice by name would be wrong."""
    folder = tmp_path_factory.mktemp("remote") / "tpl-NMT31Sym"
    x, y, _ = np.indices((48, 10, 10))
    images = {
        "T1w": x + y,
        "desc-brain_mask": y > 0,
        "desc-tissue_dseg": y % 6,
        "desc-hemi_mask": 1 + (x < 24),
        "atlas-D99_dseg": 34 * (y > 4),
    }
    for level in range(1, 7):
        images[f"atlas-CHARM_desc-level{level}_dseg"] = (246 if level > 1 else 231) * (y > 4)
        images[f"atlas-SARM_desc-level{level}_dseg"] = [1, 2, 3, 4, 4, 4][level - 1] * (y < 4)
    for resolution, size_mm in ((1, 0.25), (2, 0.5)):
        for name, data in images.items():
            save(
                folder / f"tpl-NMT31Sym_res-{resolution}_{name}.nii.gz",
                data,
                np.diag([size_mm] * 3 + [1]),
            )
    for name in ("L_white", "L_pial", "R_white", "R_pial"):
        (folder / f"tpl-NMT31Sym_hemi-{name}.surf.gii").write_text(name)
    return folder


@pytest.fixture
def server(remote, tmp_path, monkeypatch):
    state = SimpleNamespace(requests=[], cut=None, cache=tmp_path / "cache")

    class Handler(SimpleHTTPRequestHandler):
        def copyfile(self, source, outputfile):
            state.requests.append(self.path)
            content = source.read()
            outputfile.write(
                content[: len(content) // 2] if state.cut and state.cut in self.path else content
            )

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=remote.parent)) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        monkeypatch.setenv("MACAQUEPREP_TEMPLATEFLOW_URL", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setenv("TEMPLATEFLOW_HOME", str(state.cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield state
        http.shutdown()


def test_fetch_downloads_one_resolution_and_then_needs_no_network(server, monkeypatch, capsys):
    monkeypatch.setenv("MACAQUEPREP_OFFLINE", "0")  # the only address in reach is the test's own
    assert tools.main(["fetch"]) == 0
    assert "NMT31Sym at 0.5 mm is ready" in capsys.readouterr().out
    assert sum("res-1" in path for path in server.requests) == 1
    server.requests.clear()
    template = load_template(locate_template(None, offline=False))
    assert len(template.parcellation("CHARM", 6).regions) == 139
    meshes = locate_template(None, offline=True, needs_meshes=True).meshes
    assert [path.read_text() for path in meshes] == ["L_white", "L_pial", "R_white", "R_pial"]
    assert server.requests == []


def test_a_filled_cache_serves_offline_and_a_placeholder_does_not(server, remote):
    from templateflow import TemplateFlowClient

    TemplateFlowClient(server.cache).cache.ensure()
    with pytest.raises(UsageError, match="macaqueprep-tools fetch"):
        locate_template(None, offline=True)
    shutil.copytree(remote, server.cache / remote.name, dirs_exist_ok=True)
    files = locate_template(None, offline=True)
    assert files.head == TemplateFlowClient(server.cache).get(
        "NMT31Sym", resolution=2, desc=None, suffix="T1w"
    )
    assert len(load_template(files).parcellations) == 13
    assert server.requests == []


def test_a_broken_download_leaves_no_partial_file_and_can_be_repeated(server):
    server.cut = "tissue"
    with pytest.raises(UsageError, match="could not be downloaded"):
        locate_template(None, offline=False)
    assert (
        server.cache / "tpl-NMT31Sym/tpl-NMT31Sym_res-2_desc-tissue_dseg.nii.gz"
    ).stat().st_size == 0
    server.cut = None
    assert load_template(locate_template(None, offline=False)).tissues.data.max() == 5

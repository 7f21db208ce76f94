import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch

import torchph as ph
from torchph.model.findings import Summary
from torchph.report.page import write_report
from torchph.report.scores import compare

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
OFFLINE += " --disable-component-update --disable-sync"
NAME = "<img src=x onerror=document.title=1>$\\frac$" + "_long" * 12
# A frame can be narrower than the narrowest window.
PROBE = """<meta charset="utf-8">{frames}<pre id="found"></pre><script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {{
  const page = frame.contentDocument;
  return {{
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => [image.id, image.naturalWidth > 0]),
    verdict: page.querySelector("h1 + #verdict").innerText,
    title: page.title,
  }};
}}));
</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="no Chromium is on PATH")
def test_the_page_alone_shows_everything_on_a_desktop_and_a_phone(tmp_path):
    names = ph.Names(states=[NAME], inputs=["$u"])
    model = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[1.0]], G=[[1.0]], names=names)
    model.summary = Summary(validation={"model": {NAME: 0.01}, "linear": {NAME: 0.01}})
    with torch.no_grad():
        run = ph.simulate(model, [0.0], np.arange(100) / 10, np.sin(np.arange(100) / 7))
    log = ph.Trajectory(t=run.t, x=run.x, u=run.u, names=names)
    write_report(tmp_path, model, [compare(model, log, source=NAME, role="train")])
    figures = {path.name for path in tmp_path.glob("*.png")}
    page = html.escape((tmp_path / "report.html").read_text(encoding="utf-8"))
    (probe := tmp_path / "mailed" / "probe.html").parent.mkdir()
    frames = "".join(f'<iframe width="{width}" srcdoc="{page}"></iframe>' for width in (1280, 360))
    probe.write_text(PROBE.format(frames=frames), encoding="utf-8")

    command = [CHROMIUM, "--headless", *OFFLINE.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [*command, "--dump-dom", probe.as_uri()],
        capture_output=True,
        encoding="utf-8",
        timeout=300,
        check=True,
    )
    desktop, phone = json.loads(html.unescape(re.search('<pre id="found">(.+?)</pre>', shown.stdout)[1]))
    assert {"residuals.png", "correlations.png", "frequency.png"} < figures
    for found in (desktop, phone):
        assert dict(found["images"]) == dict.fromkeys(figures, True)
        assert found["spill"] == 0 and found["title"] == "torchph report"
        assert found["verdict"].startswith("This model predicts new data well") and NAME in found["verdict"]

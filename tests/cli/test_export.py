import numpy as np
import pytest

import torchph as ph
from torchph.cli import main
from torchph.export.c_code import c_files


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ph.Names(states=["theta", "speed (°/s)"], inputs="u")
    J, R = [[0, 1], [-1, 0]], np.diag([0, 0.5])
    made = ph.PortHamiltonian(2, 1, H=np.diag([2, 1]), J=J, R=R, G=[0, 1], names=names)
    ph.save(made, "rig/model.safetensors")
    return made


def test_export_writes_c_and_latex(model, tmp_path, capsys):
    assert main(["export", "rig", "--to", "c", "--out", "rig"]) == 0
    assert main(["export", "rig/model.safetensors", "--to", "latex", "--out", "paper", "--name", "arm"]) == 0
    assert {name: (tmp_path / "rig" / name).read_text() for name in ("model.c", "model.h")} == c_files(model)
    document = (tmp_path / "paper" / "arm.tex").read_text()
    assert r"&= -2\,{\theta} - 0.5\,\mathrm{speed\ ({}^{\circ}/s)} + u" in document
    assert document.endswith("\\end{document}\n") and "arm.tex" in capsys.readouterr().out


def test_export_passes_on_the_step_and_the_precision(model, tmp_path, capsys):
    assert main(["export", "rig", "--to", "c", "--dt", "0.05", "--single", "--out", "out"]) == 0
    header = (tmp_path / "out" / "model.h").read_text()
    assert "#define MODEL_DT 0.05f" in header and "double" not in header
    with pytest.raises(SystemExit):
        main(["export", "rig", "--to", "fmu", "--single", "--out", "out"])
    assert "need --to c" in capsys.readouterr().err


def test_export_replaces_only_what_it_wrote(tmp_path, capsys):
    line, file = ["export", "rig", "--to", "c", "--out", "."], tmp_path / "model.c"
    assert main(line) == 0
    file.chmod(0o640)
    assert main(line) == 0 and file.stat().st_mode & 0o777 == 0o640
    file.write_text(edited := file.read_text() + "/* mine */")
    assert main(line) == 1 and file.read_text() == edited
    assert "model.c would be overwritten" in capsys.readouterr().err


def test_export_explains_bad_options(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["export", "rig", "--to", "c", "--out", "out", "--name", "a;b"])
    assert "ASCII letters" in capsys.readouterr().err
    assert main(["export", "nowhere", "--to", "c", "--out", "out"]) == 1
    assert "nowhere" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_identify_prints_the_equations_and_the_report_shows_them(model, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchph.cli.identify.identify", lambda *_, **__: model)
    monkeypatch.setattr("torchph.report.page._figures", lambda *_: ())
    (tmp_path / "log.csv").write_text("t,u,a,b\n0,0,1,0\n1,1,0,1\n2,1,0,0\n")
    assert main(["identify", "log.csv", "--time", "t", "--state", "a,b", "--input", "u", "--out", "out"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text("utf-8")):
        assert "d[speed (°/s)]/dt = -2*theta - 0.5*[speed (°/s)] + u" in text

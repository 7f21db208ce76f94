import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchph as ph
from benchmarks.exported import COMPILER, STRICT
from torchph.export.c_code import c_files


def stepped(code, x, u, dt, u_end=None):
    after = np.array(x, float)
    commands = [np.array(each, float) for each in (u, u_end) if each is not None]
    assert code.call("step" if u_end is None else "ramp", after, *commands, dt, after) == 0
    return after


def test_a_step_of_a_stiff_model_matches_the_matrix_exponential(compiled):
    H, R, G = np.diag([1, 1, 1e7]), np.diag([0, 0.2, 1]), np.array([[0], [0], [1.0]])
    J = np.array([[0, 1, 0], [-1, 0, 0.5], [0, -0.5, 0]])
    code = compiled(ph.PortHamiltonian(3, 1, H=H, J=J, R=R, G=G))
    # The command and its rate are two more states.
    whole = np.block([[(J - R) @ H, G, 0 * G], [np.zeros((2, 3)), np.array([[0, 1], [0, 0]])]])
    for x in ([1, -1, 1e-6], [0, 0, 0]):
        np.testing.assert_allclose(stepped(code, x, [2], 3.0), (expm(3 * whole) @ [*x, 2, 0])[:3], rtol=1e-6)
        true = (expm(3 * whole) @ [*x, 2, -1])[:3]
        np.testing.assert_allclose(stepped(code, x, [2], 3.0, [-1]), true, rtol=1e-6)


def test_steps_follow_sharp_friction_through_slipping_and_sticking(build, compiled):
    code, x = compiled(build("friction", width=1e-6)), [0.0, 1.0]
    true = x

    def law(t, x, u):
        return [x[1] * (1 + 1e-6), u - 1e-6 * x[0] - 0.25 * x[1] / np.hypot(x[1], 1e-6 / (1 + 1e-6))]

    for u in (-0.5, 0.1, 0.1, 0.6, 0.0):
        true = solve_ivp(law, (0, 2), true, "LSODA", args=(u,), rtol=1e-11, atol=1e-13).y[:, -1]
        x = stepped(code, x, [u], 2.0)
        np.testing.assert_allclose(x, true, atol=1e-6)


@pytest.mark.parametrize("options", [(), ("-O2", "-ffast-math")])
def test_a_step_that_cannot_be_taken_says_so_and_changes_nothing(build, compiled, options):
    code, after = compiled(build("spring"), options=options), np.full(2, 7.0)
    for x, u, dt in [(np.nan, 0, 1.0), (0, np.inf, 1.0), (0, 0, -1.0), (0, 0, np.nan), (1e308, 0, 1.0)]:
        assert code.call("step", np.array([x, 0.0]), np.array([u], float), dt, after) == 1
    assert after.tolist() == [7, 7] and stepped(code, [1, 2], [0], 0.0).tolist() == [1, 2]


def test_no_name_breaks_out_of_the_header(build, compiled):
    states = ["a */ int broken; /* b", "ends in a backslash\\"]
    names = ph.Names(time="??/\n#error", states=states, inputs='100%s "µ"\r', sensors="model_dx\0")
    model = build("spring", names=names, sensor=[1, 0], delay=0.25)
    compiled(model)
    header = c_files(model, "rig")["rig.h"]
    assert header.isascii() and "broken" not in re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    assert all(word in header for word in ("Units:", "Order:", "Hold:", "delay 0.25", '"model_dx<U+0000>"'))


def test_two_optimised_models_link_into_one_program_with_no_state(build, compiled, tmp_path):
    single = ph.PortHamiltonian(1, H=[[2.0]], J=[[0.0]], R=[[1.0]])
    for name, text in (c_files(build("spring"), "rig") | c_files(single, "tank")).items():
        (tmp_path / name).write_text(text)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "rig.h"\n#include "tank.h"\n'
        "int main(void) { double x[TANK_N_STATES] = {1.0}, delays[] = RIG_DELAYS;\n"
        '  if (tank_step(x, NULL, 0.5, x)) return 1;\n  printf("%.9f", x[0] + delays[0]); return 0; }\n'
    )
    for command in (["-O2", "-c", "rig.c", "tank.c"], ["main.c", "rig.o", "tank.o", "-o", "main", "-lm"]):
        subprocess.run([COMPILER, *STRICT, *command], cwd=tmp_path, check=True)
    assert float(subprocess.check_output([tmp_path / "main"])) == pytest.approx(np.exp(-1), rel=1e-7)
    if shutil.which("nm"):
        symbols = subprocess.check_output(["nm", tmp_path / "rig.o"], text=True)
        assert not re.search(r" [bBdDC] |alloc", symbols)

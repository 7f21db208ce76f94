import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge

import torchph as ph
from benchmarks import reference

DATA = reference.samples()


def test_it_agrees_with_scikit_learn():
    train, test = DATA[:12], DATA[12:]
    ours = ph.KernelRegression(train, ph.kernels.Gaussian(0.5), ridge=1e-4)
    theirs = KernelRidge(alpha=1e-4, kernel="rbf", gamma=2.0).fit(
        np.c_[train.x, train.u], np.c_[train.dx, train.y]
    )
    found = np.c_[ours(test.x, test.u), ours.output(test.x, test.u[:, 0])]
    np.testing.assert_allclose(found, theirs.predict(np.c_[test.x, test.u]), atol=1e-10)


def test_it_needs_no_inputs_and_then_takes_none():
    field = ph.KernelRegression(ph.Samples(x=DATA.x, dx=-DATA.x), ph.kernels.Polynomial(1), ridge=1e-10)
    np.testing.assert_allclose(field([1.0, 2.0]), [-1, -2], rtol=1e-5)
    with pytest.raises(ValueError, match="u has shape"):
        field([1.0, 2.0], [1.0])


def test_it_has_no_output_without_y():
    field = ph.KernelRegression(ph.Samples(x=DATA.x, dx=DATA.dx, u=DATA.u), ph.kernels.Gaussian())
    with pytest.raises(ValueError, match="no y"):
        field.output(DATA.x, DATA.u)

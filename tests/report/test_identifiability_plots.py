import numpy as np
from blocks import series

import pyomoed as oed

EXPERIMENT = oed.Experiment(
    measurements=oed.Measurement("A", times=range(1, 6), noise=oed.Noise(absolute=0.01))
)
NAMES = ["k2", "k1", "A(0)"]


def labels(axis):
    return [label.get_text() for label in axis.get_yticklabels()]


def test_each_result_draws_its_own_numbers(tmp_path):
    model, path = series(), tmp_path / "plot.png"
    structural = oed.structural_identifiability(model, "A", NAMES).plot(path).axes[0]
    assert labels(structural) == NAMES
    assert [list(line.get_ydata()) for line in structural.lines] == [[1, 2], [0]]

    practical = oed.practical_identifiability(model, EXPERIMENT, NAMES)
    left, right = practical.plot(path).axes[:2]
    assert labels(left) == list(practical.importance.index)
    assert np.allclose(left.lines[0].get_xdata(), practical.importance["msqr"][:2])
    assert np.isclose(right.images[0].get_array()[1, 0], practical.measures(["k1", "A(0)"])["collinearity"])
    assert [(text.get_text(), text.get_position()[1]) for text in left.texts] == [
        ("0", 2)
    ]  # k2 cannot move A
    assert right.lines[0].get_xydata().tolist() == [[0, 2], [1, 2]]

    selection = oed.select_parameters(model, EXPERIMENT, NAMES, method="orthogonal")
    assert np.allclose(selection.plot(path).axes[0].lines[0].get_xdata(), selection.table["magnitude"][:2])

    data = oed.Dataset(oed.synthetic_data(model, EXPERIMENT), EXPERIMENT)
    loop = oed.select_and_estimate(model, data, NAMES, values={"k1": 0.4})
    assert np.allclose(loop.plot(path).axes[0].lines[0].get_ydata()[1:], loop.history["objective"])

    check = oed.check_derivatives(model, EXPERIMENT, "k1", hessian=False)
    assert np.allclose(check.plot(path).axes[0].lines[2].get_ydata(), check.quality["central"])
    assert path.stat().st_size > 5000

"""A user's ordinary calls pass a type checker, and a wrong argument does not."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
MORE = """
import numpy as np

model, names = oed.Model(m, inputs=[m.Q]), ["mu_max", m.K_S]
grid = oed.Samples(3, among=np.arange(5.0))
oed.Experiment(inputs={"Q": oed.Steps(np.ones(3)), "T": 20}, measurements=[oed.Measurement("X", times=grid)])
guess = {"mu_max": 0.4}
fit = oed.estimate(model, oed.Dataset(oed.synthetic_data(model, experiment), experiment), names, values=guess)
oed.design_experiment(model, [experiment], names, values=fit.values, prior=fit, executor=2, start=design)
oed.estimate(model, experiment, names)  # wrong
oed.design_experiment(model, experiment, names, executor="two")  # wrong
"""


def test_the_readme_passes_mypy(tmp_path):
    script = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)[0] + MORE
    (tmp_path / "script.py").write_text(script)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path / "script.py")]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = [number for number, line in enumerate(script.splitlines(), 1) if line.endswith("# wrong")]
    assert list(map(int, re.findall(r"script\.py:(\d+): error", output))) == wrong, output

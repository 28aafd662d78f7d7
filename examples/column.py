"""Design the reflux of a distillation column by the NLP, and give the genetic algorithm ten times as long."""

import pyomoed as oed
from pyomoed import models


def main(steps: int = 25, patience: float = 10) -> None:
    arguments = models.column(), models.column_experiment(steps), models.COLUMN_PARAMETERS
    design = oed.design_experiment(*arguments, scaled=True, starts=1)
    design.plot("column.png")

    options = {"reduced": {"starts": 1}, "ga": {"time_limit": patience * design.seconds}}
    comparison = oed.compare_methods(*arguments, scaled=True, methods=list(options), seeds=1, options=options)
    print(comparison)
    comparison.plot("column_methods.png")
    print("The plots are in column.png and column_methods.png.")


if __name__ == "__main__":
    main()

"""Reading PEtab problems of versions 1 and 2, and writing designs back.

1. `problem` has the public function and its result.
2. `files` opens the YAML file and its `tables`. `formulas` parses their cells, and `validation` asks the petab library.
3. `study` says the same for both versions: parameters, runs with their periods, and measured values.
4. `observables` and `conditions` add those to the SBML model's network, and give the parts of the experiments.
   `assembly` joins them.
5. `writing` goes the way back, from a design to tables.
"""

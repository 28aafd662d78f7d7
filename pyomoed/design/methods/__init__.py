"""The methods that search for the best design.

Read `catalogue` first: it is the table of the methods and of what each can handle. `options` holds what a method is
given and what it returns. The other modules form four groups.

- Continuous designs by IPOPT. `local_search` solves from one start, and `reduced` from many. `nlp` writes the whole
  problem as a Pyomo model, and `simultaneous` solves that model.
- Sampling plans. `candidates` lists the possible samples, `relaxation` bounds the best plan, and `exchange` searches.
- Searches without derivatives. `genome` writes designs as genes, and `black_box` scores them for the genetic
  algorithm in `genetic` and for SciPy's methods in `direct_search`.
- Continuous and discrete choices together. `hybrid` combines the three groups above.
"""

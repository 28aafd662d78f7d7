"""The methods that search for the best design.

Read `catalogue` first: it is the table of the methods and of what each can handle. `options` holds what a method is
given and what it returns. The other modules form four groups.

- Continuous designs. `reduced` goes through many starts, and `finishing` converges and verifies the best of them.
  `singular` finds optima whose information is singular. `simultaneous` solves the large NLP.
- Exchange. For sampling plans, `candidates` lists the possible samples, `relaxation` bounds the best plan, and `exchange`
  searches. `stepped` is the search among the steps of variables.
- Searches without derivatives. `genome` writes designs as genes, and `black_box` scores them for the genetic
  algorithm in `genetic` and for SciPy's methods in `direct_search`.
- Continuous and discrete choices together. `hybrid` combines the groups above.
"""

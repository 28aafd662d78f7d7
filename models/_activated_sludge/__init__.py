"""The activated sludge models, and the plants that are built from them.

Read in this order:

- `asm1`: the matrix of ASM1, and a batch test.
- `bsm1`: the benchmark plant, with five ASM1 tanks and a settler.
- `influent`: the reading of that plant's influent from a table.
- `asm2d`: the matrix of ASM2d, which adds phosphorus, and a batch test.
- `sbr_matrix`: ASM2d extended with nitrite.
- `sbr`: the sequencing batch reactor that uses this matrix.
"""

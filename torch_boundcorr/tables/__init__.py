"""One reader for every table.

`sources.load` takes whatever the user holds to a `Grid` of cells, to `Pairs`, or to a scalar or vector.
`layout.read_table` finds the `Matrix` or the pairs in a grid. `entries.EntryReader` gives a value for each entry.
"""

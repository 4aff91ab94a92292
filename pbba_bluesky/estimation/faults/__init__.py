"""One statistical test for faults: W. Baarda's data snooping, and a protection level from it.

`kinds` is the table of what may go wrong. `statistics` tests every candidate of every kind.
`search` lets those that the readings show join the fit, and `influence` says what the others could
do to each offset unnoticed. `testing` does all that for a fit, and `bpms` decides which BPMs are
too faulty to keep. `naming` puts the faults that were found into words.
"""

"""One statistical test for faults: W. Baarda's data snooping, and a protection level from it.

`kinds` is the table of what may go wrong. `statistics` scores every candidate of every kind.
`search` lets those that the readings show join the fit, and `influence` says what the others could
do to each offset unnoticed. Those three serve any fit that is `Testable`, such as an energy scan's.

`section_problem` makes a section's fit testable, and `testing` puts it to the test. `bpms` decides
which BPMs are too faulty to keep, and `naming` puts the faults that were found into words.
"""

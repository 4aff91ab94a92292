"""The machine as the fit sees it. Everything is a change from the start of the run.

`supplies` gives the fields that follow the settings, `fields` the kicks of the magnets, `orbit`
the beam that those make, and `bpms` what the readings say of it. `section` joins them to a
residual, with any faults that have joined the fit. Derivatives have the axes (patterns of the
residual, points, parameters).
"""

"""The analysis of an energy scan, after P. Emma, R. Carr and H.-D. Nuhn.

With the fields fixed, a kick scales as 1 / E and a BPM's offset does not. `model` predicts the
trajectories, `fit` adjusts it, and `plane_fit` holds the result. `kinds` is its table of faults,
and `testing` hands the fit to the test of `faults/`. `straightening` turns both planes into the
distance from a straight line, the next move and the offsets. `wavelength` tells the beam's energy
from one oscillation, without any fit.

The model of modulated magnets looks only at small changes on the design's optics. Here the focusing
changes threefold, each trajectory has its own launch, and the readings count as they are.
"""

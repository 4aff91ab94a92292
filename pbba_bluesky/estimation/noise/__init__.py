"""The noise of the readings, learned from the residuals and frozen during each step of the fit."""

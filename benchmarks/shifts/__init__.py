"""The parts of the fault campaign: machines, troubles, a control room and a judge."""

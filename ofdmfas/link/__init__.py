"""The closed loop of a scenario, joined from stages, a medium, a receiver and a modem."""

"""Families of nonlinear plants. Each plant is a function that draws coefficients and gives a ``Plant``."""

from nonlinear_families import basins, final_times, instabilities, periodic, profits, pulses, regulation

FAMILIES = {
    "regulation": regulation.PLANTS,
    "pulse": pulses.PLANTS,
    "periodic": periodic.PLANTS,
    "instability": instabilities.PLANTS,
    "profit": profits.PLANTS,
    "final time": final_times.PLANTS,
    "basins": basins.PLANTS,
}

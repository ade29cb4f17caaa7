"""The `report.html` of a simulation, a fit and a sweep."""

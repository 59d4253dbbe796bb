"""Run circuits on IonQ's service, within its limits and without paying twice."""

"""Turn terms into numbers: from vectors, draws, an Estimator or a backend."""

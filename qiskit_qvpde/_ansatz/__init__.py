"""Each kind of ansatz as a map from parameters to states, in the form that suits it."""

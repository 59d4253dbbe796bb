"""The checks that warn of a run or stop it."""

"""What a run found: kept, read out, stored and plotted."""

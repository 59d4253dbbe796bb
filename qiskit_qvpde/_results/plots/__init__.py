"""Pictures and exports of a solution. Matplotlib and xarray load on first use."""

"""An ansatz's arithmetic: known functions, stencils, products and inner products."""

"""H as a sparse matrix: its pattern and values from products, and its factor."""

"""The built-in search strategies, one module or package each."""

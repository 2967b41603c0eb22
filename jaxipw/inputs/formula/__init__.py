"""The formula interpreter. It is imported only when needed, because formulaic is slow to load."""

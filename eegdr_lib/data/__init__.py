"""Finding recordings and labels, cleaning them, and the epoch store."""

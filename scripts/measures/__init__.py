"""The rows of docs/results.md. A module is a table, and its ROWS yield (what, result) lines."""

"""The one way to read a table, as people and spreadsheets really save it."""

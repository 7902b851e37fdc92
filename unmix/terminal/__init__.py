"""Shows the command's messages and tables. The package is internal."""

"""Holds the default solver's forms for pixels that each lack bands of their own."""

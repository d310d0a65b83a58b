"""Tables of numbers in text, as people type them and spreadsheets save them."""

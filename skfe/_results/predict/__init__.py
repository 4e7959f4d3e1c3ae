"""A fitted design, fitted parameters and new rows in; predictions and draws out."""

"""Arrays and a family in, numbers out. Nothing here knows of pandas, of names or of wording."""

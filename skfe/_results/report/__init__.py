"""Results in; text, HTML, LaTeX and plots out."""

"""The report stage: fitted attributes in, text, HTML, LaTeX and plots out. It imports no other stage."""

"""Tables as text, HTML, LaTeX, CSV and Markdown. Nothing here knows any statistics."""

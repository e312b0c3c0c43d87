"""Text, HTML, Markdown and plots."""

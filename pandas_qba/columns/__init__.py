"""Reading one pandas column, however it was typed or saved, as levels and codes."""

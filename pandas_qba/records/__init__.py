"""A study's people as patterns with counts, and the tables and design matrices made from them."""

"""Loss to follow-up: the outcomes of people who left the study."""

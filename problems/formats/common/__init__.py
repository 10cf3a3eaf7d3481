"""From bytes to words to numbers; safe writing."""

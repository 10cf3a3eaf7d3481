"""Which rank holds which entry, and moving entries between ranks."""

"""The server's optimisers and their self-tuning. They see received signals only."""

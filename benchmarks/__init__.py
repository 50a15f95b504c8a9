"""Speed, accuracy and memory, measured beside the peers."""

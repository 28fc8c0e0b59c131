"""Long runs: work spread over an executor, and checkpoints. Nothing here knows any statistics."""

"""What a run does under any host: its task, its stages, and its outputs."""

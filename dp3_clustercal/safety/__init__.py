"""What protects an MS under any host: one writer, records of the runs, and the guard."""

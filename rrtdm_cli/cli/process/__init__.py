"""The process around a command: its environment, logs, signals, ranks and exit status."""

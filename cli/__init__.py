"""The ruinopt command."""

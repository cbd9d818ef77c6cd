"""The checked result and its views."""

"""Rules drawn at random for the four problems, and an independent check of each answer."""

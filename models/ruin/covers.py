from ruinopt.models.contracts.notation import cover_in_words, covers_of

__all__ = ["cover_in_words", "covers_of"]

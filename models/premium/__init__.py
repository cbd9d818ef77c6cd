"""The premium problem of Thøgersen."""

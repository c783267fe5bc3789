"""The user's rows, whatever holds them, as blocks of numbers."""

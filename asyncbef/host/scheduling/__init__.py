"""Who runs next, and the loop that takes the turns. It knows nothing of Befunge or of pipes."""
